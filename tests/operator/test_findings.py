"""Findings in a session's status and Events, and the presets that the chart may rule out."""

import dataclasses

import pytest

from fleettrace.api.base import PLURAL
from fleettrace.api.status import Analysis, Artifact, Problem
from fleettrace.report import TERMINATION_MESSAGE_SIZE, Progress
from fleettrace_common.plan.limits import Limits
from fleettrace_common.plan.optional_presets import ANNOTATION
from fleettrace_common.results import findings
from fleettrace_common.stores.folders import Folder
from fleettrace_operator.session import status_builder
from fleettrace_operator.session.slot import Slot
from fleettrace_operator.state.host import HostPod
from tests.cli import summaries
from tests.operator.bodies import DONE, SETTINGS, T0, session
from tests.support import busy_node
from tests.support.clients import until

RUNNING = Analysis(state="Running", message="the analysis is running")
SNAPSHOT = Artifact(url="s3://traces/s", size_bytes=1, sha256="cd", trigger="oom")


def found(count=5, name=str, **changes):
    brief = findings.brief(summaries.cluster(pods=9, findings=count, name=name))
    return brief.model_copy(update={"summary_url": "s3://traces/summary.json"} | changes)


def statuses(*progresses):
    """Return the last status after these, and the messages of the Events about findings."""
    current, told = session("Recording"), []
    for progress in progresses:
        new = status_builder.build(current, Slot.whole(current.status).after(progress), [], T0)
        assert status_builder.is_news(current.status, new) == (new != current.status)
        events = status_builder.events(current.status, new)
        told += [it.message for it in events if it.reason == "Finding"]
        current = dataclasses.replace(current, status=new)
    return current.status, told


def test_the_status_has_the_first_findings_and_an_event_has_the_first():
    status, told = statuses(DONE.model_copy(update={"analysis": found(), "problems": []}))
    first = "shop/checkout-7d9c6b5f4-00000 was throttled for 81% of the time it wanted to run."
    analysis = status.analysis
    assert (analysis.message, len(analysis.findings), analysis.finding_count) == (first, 3, 5)
    assert told == [f"{first} Raise the CPU limit of checkout above 100m."]
    assert [it.type for it in status.conditions if it.status == "True"] == ["Complete"]


def test_a_healthy_trace_says_what_was_checked_and_has_no_event():
    status, told = statuses(DONE.model_copy(update={"analysis": found(0)}))
    assert (status.analysis.message, told) == (
        "nothing found (checked CpuThrottled, NoisyNeighbor; limited by NoNetwork)",
        [],
    )


def test_a_ring_shows_its_newest_snapshot_and_tells_of_each_once():
    def ring(count, analysis):
        return Progress(phase="Recording", artifacts=[SNAPSHOT] * count, analysis=analysis)

    first, second = (found(snapshot=it, summary_url=f"s3://traces/{it}") for it in (1, 2))
    status, told = statuses(
        ring(1, RUNNING), ring(1, first), ring(1, first), ring(2, RUNNING), ring(2, second)
    )
    assert status.analysis == second
    assert [it.partition(":")[0] for it in told] == ["snapshot 1", "snapshot 2"]


@pytest.mark.parametrize("earlier", [None, RUNNING, found(snapshot=1)])
def test_a_result_without_an_analysis_finishes_the_session_and_says_so(earlier):
    """A released host gives such a result, and so does a salvage."""
    released = Progress.model_validate_json(DONE.model_dump_json(exclude={"analysis"}))
    status, _ = statuses(
        Progress(phase="Recording", artifacts=[SNAPSHOT], analysis=earlier), released
    )
    assert (status.phase, status.analysis.state) == ("Succeeded", "Unavailable")
    assert status.analysis.message == "no summary: the host reported none"


def test_the_longest_findings_fit_a_termination_message_as_plain_text():
    analysis = found(name=lambda it: f"\x1b[2J{it}\n" + "\N{SNAKE}" * 900)
    words = DONE.model_copy(update={"analysis": analysis}).termination_message()
    said = Progress.model_validate_json(words)
    assert len(words) <= TERMINATION_MESSAGE_SIZE
    assert (said.artifacts, said.problems) == (DONE.artifacts, DONE.problems)
    assert said.analysis.message.startswith("?[2Jshop?")


async def test_findings_cost_a_result_none_of_its_problems(cluster, operator):
    await cluster.record()
    job = HostPod.read(cluster.host_pod()).job
    folder, report = Folder(job.store, job.folder), busy_node.report(b"trace")
    report.problems = [
        Problem(node=f"n{it}", reason="DataLost", message="m" * 99) for it in range(20)
    ]
    await folder.put("report.json", report.text())
    result = report.outcome(folder.url("report.json")).model_copy(update={"analysis": found()})
    end = {"exitCode": 0, "message": result.termination_message().decode()}
    assert Progress.model_validate_json(end["message"]).abridged
    cluster.set_host(cluster.host_pod(), {"terminated": end})
    await until(lambda: any(it["reason"] == "Finding" for it in cluster.api.all("events")))
    status = cluster.status()
    assert (len(status["nodes"]["problems"]), status["analysis"]) == (20, found().to_json())


async def test_an_outdated_crd_does_not_make_the_event_repeat(cluster, operator, monkeypatch):
    put = cluster.api.put

    def pruning(plural, body):
        body.get("status", {}).pop("analysis", None)
        return put(plural, body)

    monkeypatch.setattr(cluster.api, "put", pruning)
    cluster.progress.artifacts, cluster.progress.analysis = [SNAPSHOT], found(snapshot=1)
    await cluster.record()
    writes = cluster.api.requests["put", PLURAL]
    await until(lambda: cluster.api.requests["put", PLURAL] > writes + 1)
    assert [it for it in cluster.api.all("events") if it["reason"] == "Finding"] == []


WITHOUT_FTRACE = ["linux.sys_stats", "linux.system_info", "linux.process_stats"]
WITHOUT_FTRACE += ["k8s.events", "k8s.containers"]


@pytest.mark.parametrize(
    ("optional", "allowed", "volume", "kept"),
    [
        ("scheduling", [], "tracefs", True),
        ("scheduling", [*WITHOUT_FTRACE, "linux.ftrace"], "tracefs", True),
        ("scheduling", WITHOUT_FTRACE, "tracefs", False),
        ("disk, scheduling", [], "cgroups", False),
        ("", WITHOUT_FTRACE, "cgroups", True),
    ],
)
def test_an_optional_preset_is_left_out_only_if_the_chart_rules_it_out(
    optional, allowed, volume, kept
):
    chart = {
        "limits": Limits(data_sources=allowed),
        "agent_pod": {"spec": {"volumes": [{"name": volume}]}},
    }
    body = {
        "metadata": {"namespace": "shop", "annotations": {ANNOTATION: optional}},
        "spec": {"presets": ["system", "scheduling"]},
    }
    spec = SETTINGS.model_copy(update=chart).spec_of(body)
    assert spec.presets == ["system", *["scheduling"] * kept]


@pytest.mark.parametrize(
    ("allowed", "arguments", "added"),
    [
        ([], [], True),
        ([*WITHOUT_FTRACE, "linux.ftrace"], [], False),
        ([], ["--only=k8s.containers"], False),
    ],
)
def test_calls_are_added_if_the_chart_allows_them_and_its_probes_offer_them(
    allowed, arguments, added
):
    pod = {"volumes": [{"name": "tracefs"}], "containers": [{"args": arguments}]}
    chart = {"limits": Limits(data_sources=allowed), "agent_pod": {"spec": pod}}
    annotations = {"fleettrace.dev/extras": "calls,followCalls"}
    body = {
        "metadata": {"namespace": "shop", "annotations": annotations},
        "spec": {"presets": ["system"]},
    }
    spec = SETTINGS.model_copy(update=chart).spec_of(body)
    assert (spec.presets, spec.target.follow_calls) == (["system", *["calls"] * added], True)
    assert SETTINGS.model_copy(update=chart).spec_of(body, has_old_agents=True).presets == [
        "system"
    ]
