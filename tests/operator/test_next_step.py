"""The pure step from what is seen of a session to its next status."""

import dataclasses
from datetime import timedelta
from types import SimpleNamespace

import pytest

from fleettrace.api import scalars
from fleettrace.api.base import PLURAL
from fleettrace.api.status import Artifact, Phase, Problem, Status
from fleettrace.report import Progress
from fleettrace_operator.session import merged_status, reconciler, status_builder
from fleettrace_operator.session.next_step import Action, decide
from fleettrace_operator.session.slot import Seen, Slot
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.session import Session
from tests.operator.bodies import (
    CRASHING,
    DONE,
    FINISHED,
    KILLED,
    MISNAMED,
    RUNNING,
    STRANDED,
    T0,
    UNPULLABLE,
    UNSCHEDULABLE,
    host_body,
    next_round,
    session,
)
from tests.operator.conftest import running_operator
from tests.support.clients import until
from tests.support.jobs import plan


def step(phase, pod=None, progress=None, after=0, why_queued=None, **options):
    host = None if pod is None else HostPod.read(host_body(pod))
    said = (host and host.result) or progress
    return next_round(
        session(phase, **options), host, said, T0 + timedelta(seconds=after), why_queued
    )


def conditions(status):
    return {it.type: it.reason for it in status.conditions if it.status == "True"}


@pytest.mark.parametrize(
    ("seen", "phase", "action", "words"),
    [
        (dict(phase="Pending"), "Starting", None, ""),
        (dict(phase="Pending", stop=True), "Failed", None, "stopped before"),
        (dict(phase="Starting"), "Starting", Action.CREATE_HOST, ""),
        (dict(phase="Starting", host_pod="h"), "Uploading", None, "is gone"),
        (dict(phase="Pending", why_queued="waiting for others"), "Pending", None, "for others"),
        (dict(phase="Recording", pod=KILLED), "Recording", None, ""),
        (dict(phase="Recording", pod=KILLED, stop=True), "Recording", None, ""),
        (dict(phase="Recording", pod=STRANDED, after=30), "Recording", None, ""),
        (dict(phase="Recording", pod=STRANDED, after=31), "Uploading", None, "was lost"),
        (
            dict(phase="Recording", pod=STRANDED, after=31, progress=Progress(phase="Recording")),
            "Recording",
            None,
            "",
        ),
        (dict(phase="Starting", pod=UNSCHEDULABLE), "Starting", None, "no memory"),
        (
            dict(phase="Starting", pod=UNSCHEDULABLE, after=120),
            "Failed",
            None,
            "Unschedulable: no memory",
        ),
        (dict(phase="Starting", pod=UNPULLABLE, after=120), "Failed", None, "no such image"),
        (dict(phase="Starting", pod=MISNAMED), "Failed", None, "bad name"),
        (dict(phase="Starting", pod={}, stop=True), "Failed", None, "stopped before"),
        (dict(phase="Starting", pod=RUNNING, after=200), "Starting", None, ""),
        (
            dict(phase="Starting", pod=RUNNING, progress=Progress(phase="Recording")),
            "Recording",
            None,
            "",
        ),
        (
            dict(phase="Recording", pod=RUNNING, progress=Progress(phase="Recording"), stop=True),
            "Recording",
            Action.STOP_HOST,
            "",
        ),
        (dict(phase="Recording", pod=RUNNING, after=100), "Recording", None, ""),
        (dict(phase="Recording", pod=RUNNING, after=90_000), "Uploading", None, "does not answer"),
        (
            dict(phase="Recording", pod=CRASHING),
            "Uploading",
            None,
            "OOMKilled, exit code 137; its last lines: last line",
        ),
        (
            dict(
                phase="Recording", pod={"phase": "Failed", "reason": "Evicted", "message": "disk"}
            ),
            "Uploading",
            None,
            "Evicted: disk",
        ),
        (dict(phase="Starting", pod=FINISHED), "Succeeded", None, ""),
        (dict(phase="Succeeded", pod=FINISHED), "Succeeded", None, ""),
        (dict(phase="Failed", pod=UNPULLABLE), "Failed", Action.DELETE_HOST, ""),
    ],
)
def test_the_table_of_phases(seen, phase, action, words):
    decided = step(**seen)
    assert (decided.status.phase, decided.action) == (phase, action)
    assert words in (decided.status.message or "")


@pytest.mark.parametrize("pod", [{}, UNSCHEDULABLE, UNPULLABLE, RUNNING])
def test_no_unfinished_session_waits_for_an_event_that_may_never_come(pod):
    assert 0 < step("Starting", pod).recheck_after <= 120


@pytest.mark.parametrize(("after", "is_kept"), [(3599, True), (3600, False)])
async def test_a_finished_session_loses_its_pod_and_is_deleted_after_its_ttl(
    cluster, monkeypatch, after, is_kept
):
    monkeypatch.setattr(reconciler, "status", SimpleNamespace(now=lambda: T0 + timedelta(0, after)))
    body = cluster.apply(ttlAfterFinished="1h")
    finished = Status(phase="Succeeded", completion_time=T0)
    cluster.api.put(PLURAL, body | {"status": finished.to_json()})
    job = plan().model_copy(update={"session": Session.read(body).id})
    cluster.api.put("pods", host_body(FINISHED, job))
    async with running_operator(cluster):
        await until(lambda: not cluster.host_pod())
        await until(lambda: bool(cluster.api.all(PLURAL)) == is_kept)
    assert bool(cluster.api.requests["delete", PLURAL]) != is_kept


@pytest.mark.parametrize(("number", "phase"), [(None, "Starting"), (2, "Failed")])
def test_only_a_host_that_others_wait_for_is_given_up_for_its_silence(number, phase):
    seen, slot = Seen(HostPod.read(host_body(RUNNING))), Slot(number=number, phase=Phase.STARTING)
    patience = scalars.seconds(seen.host.job.timeouts.node_start)
    for after in (100, 100 + patience):
        slot = decide(slot, seen, T0 + timedelta(seconds=after)).slot
        assert slot.phase == "Starting"
    assert decide(slot, seen, T0 + timedelta(seconds=101 + patience)).slot.phase == phase


def test_problems_that_are_not_listed_are_counted_whatever_their_messages_say():
    def slot(number, count):
        problem = Problem(node=f"n{number}", reason="DataLost", message="it lost 1 and 7 more")
        said = Progress(phase="Recording", problems=[problem] * min(count, 20), problem_count=count)
        return Slot(number=number, phase=Phase.RECORDING).after(said)

    recording, slots = session("Recording"), [slot(1, 50), slot(2, 20), slot(3, 2)]
    whole = merged_status.merge(Slot.whole(recording.status), slots)
    merged = status_builder.build(recording, whole, merged_status.hosts(slots), T0)
    assert len(merged.nodes.problems) == 20
    assert merged.condition("Degraded").message.endswith("; and 69 more")


def test_the_hosts_result_becomes_the_status_and_its_events():
    status = step("Recording", FINISHED, after=5).status
    assert (status.nodes.summary, status.size, status.artifacts) == ("2/3", "2Ki", DONE.artifacts)
    assert conditions(status) == {"Complete": "Uploaded", "Degraded": "NodeUnreachable"}
    events = [(it.type, it.reason) for it in status_builder.events(Status(), status)]
    assert events == [("Normal", "Uploaded"), ("Warning", "Degraded")]


def test_salvaging_goes_on_whatever_becomes_of_the_pod():
    lost = dataclasses.replace(session("Recording"), status=step("Recording", CRASHING).status)
    for host in (None, HostPod.read(host_body(RUNNING))):
        assert next_round(lost, host, None, T0).action is Action.SALVAGE


def test_the_same_progress_changes_nothing():
    progress, host = Progress(phase="Recording", received_bytes=1), HostPod.read(host_body(RUNNING))
    first = next_round(session("Starting"), host, progress, T0).status
    progress.received_bytes = 999
    later = dataclasses.replace(session("Recording"), status=first)
    assert next_round(later, host, progress, T0 + timedelta(seconds=9)).status == first


def test_the_largest_status_stays_small_and_figures_alone_are_no_news():
    url = f"s3://{'b' * 63}/{'n' * 63}/{'n' * 63}/{'u' * 36}/snapshots/32-{'t' * 63}/trace.pftrace"
    artifact = Artifact(url=url, size_bytes=1 << 40, sha256="f" * 64, trigger="t" * 63, time=T0)
    problem = Problem(node="n" * 63, reason="SourceIncomplete", message="m" * 300)
    said = Progress(phase="Recording", artifacts=[artifact] * 33, problems=[problem] * 20)
    old = step("Recording", RUNNING, said).status
    assert len(old.model_dump_json()) < 32 << 10
    assert Progress.model_validate_json(said.termination_message()).abridged
    for change, is_news in (({"recorded": 7}, False), ({"reason": "DiskFull"}, True)):
        new = step("Recording", RUNNING, said.model_copy(update=change)).status
        assert (new != old, status_builder.is_news(old, new)) == (True, is_news)
