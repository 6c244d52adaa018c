"""The pure steps by which a flight recorder gets a new host."""

import dataclasses
from datetime import timedelta

import pytest

from fleettrace.api.status import (
    Analysis,
    Artifact,
    Gap,
    HostStatus,
    Recorder,
    Status,
    TriggerStatus,
)
from fleettrace.report import Progress
from fleettrace_common.plan.job import Policy, Store
from fleettrace_common.plan.limits import Limits
from fleettrace_common.plan.takeover import next_job
from fleettrace_common.results import gaps
from fleettrace_operator.session import host_pod
from fleettrace_operator.session.next_step import Action
from fleettrace_operator.session.slot import Slot
from fleettrace_operator.state.host import HostPod
from tests.operator.bodies import (
    DONE,
    MISNAMED,
    RUNNING,
    SETTINGS,
    STRANDED,
    T0,
    UNSCHEDULABLE,
    host_body,
    next_round,
    session,
)
from tests.support.jobs import plan

RING = {"mode": "Ring", "triggers": [{"name": "slow"}]}
UNLIMITED = Policy(
    stores={"default": Store(url="s3://traces")}, limits=Limits(max_flight_recording="unlimited")
)
GAP = Gap(start_time=T0, reason="HostTerminated", message="the host pod was evicted or deleted")
HOUR = 3600


def at(seconds):
    return T0 + timedelta(seconds=seconds)


def ended(reason):
    return DONE.model_copy(update={"end_reason": reason, "end_time": at(50), "start_time": T0})


def snapshot(number, trigger="slow"):
    return Artifact(url=f"s3://t/{number}/trace", size_bytes=1, sha256="", trigger=trigger, time=T0)


def step(pod=RUNNING, progress=None, after=60, *, endless=False, gap=False, last=False, **status):
    job = plan(RING, policy=UNLIMITED) if endless else plan(RING)
    host = pod and dataclasses.replace(HostPod.read(host_body(pod, job)), is_last=last)
    recorder = Recorder(until=None if endless else at(HOUR), gaps=[GAP] * gap, takeovers=int(gap))
    now = session("Starting" if gap else "Recording", recorder=recorder, start_time=T0, **status)
    return next_round(now, host, progress, at(after))


@pytest.mark.parametrize(
    ("seen", "reason"),
    [
        (dict(progress=ended("Terminated")), "HostTerminated"),
        (dict(progress=Progress(phase="Failed", reason="HostKilled")), "HostKilled"),
        (dict(progress=Progress(phase="Failed", reason="HostFailed")), "HostFailed"),
        (dict(pod=STRANDED), "HostLost"),
        (dict(pod=None, host_pod="gone"), "HostLost"),
        (dict(progress=ended("Duration"), endless=True), "HostRenewed"),
    ],
)
def test_a_host_that_ends_early_opens_a_gap(seen, reason):
    status = step(**seen).status
    assert (status.phase, status.host_pod, status.recorder.takeovers) == ("Starting", None, 1)
    assert status.recorder.open_gap.reason == reason


@pytest.mark.parametrize(
    "seen",
    [
        dict(progress=ended("Duration")),
        dict(progress=ended("Triggered")),
        dict(progress=ended("Stopped")),
        dict(progress=ended("Terminated"), stop=True),
        dict(progress=ended("Terminated"), last=True),
        dict(progress=ended("Terminated"), after=HOUR - 1),
    ],
)
def test_a_session_that_is_over_gets_no_new_host(seen):
    status = step(**seen).status
    assert (status.phase, status.recorder.takeovers, status.recorder.gaps) == ("Succeeded", 0, [])


def waits(lives, end="HostKilled"):
    """The seconds from each host's end to the next pod. Every round is that of a new operator.

    A host whose life is None fails before it records.
    """
    found, now = [], 0
    status = Status(phase="Recording", recorder=Recorder(), start_time=T0)
    for life in lives:
        body = host_body(RUNNING, plan(RING, policy=UNLIMITED))
        host = dataclasses.replace(HostPod.read(body), created=at(now))
        result = Progress(phase="Failed", reason="NoNodeAnswered")
        if life is not None:
            result = ended(end).model_copy(
                update={"start_time": at(now), "end_time": at(now + life)}
            )
        now = died = now + (life or 0)
        takeovers, promised = status.recorder.takeovers, set()
        for _ in range(40):
            seen = (host, result) if status.recorder.takeovers == takeovers else (None, None)
            step = next_round(
                dataclasses.replace(session("Starting"), status=status), *seen, at(now)
            )
            status = step.status
            if step.action is Action.CREATE_HOST:
                break
            if status.condition("Recording").reason == "HostBackOff":
                assert status.nodes.problems[0].message == status.message
                promised.add(status.message)
                now += 10
        assert [f"{at(now):%H:%M:%S}Z" in it for it in promised] == [True] * (now > died)
        assert status.condition("Degraded").reason != "HostBackOff"
        found.append(now - died)
    return found


@pytest.mark.parametrize(
    ("lives", "end", "expected"),
    [
        ([2] * 8, "HostKilled", [0, 10, 20, 40, 80, 160, 300, 300]),
        ([90, 90, 90, 600, 90], "HostKilled", [0, 10, 20, 0, 10]),
        ([2, *[None] * 7], "HostKilled", [0, 10, 10, 20, 40, 80, 160, 300]),
        ([2, 2, 2, None, 2], "HostKilled", [0, 10, 20, 20, 40]),
        ([5, 5, 5, 90, 90], "Terminated", [0, 10, 20, 0, 0]),
        ([5, 5, 5], "Duration", [0, 0, 0]),
    ],
)
def test_hosts_that_keep_ending_are_replaced_ever_later(lives, end, expected):
    assert waits(lives, end) == expected


@pytest.mark.parametrize(("reason", "renewed"), [("Recording", True), ("StoreUnavailable", False)])
def test_a_renewal_waits_for_the_store(reason, renewed):
    found = step(progress=Progress(phase="Recording", reason=reason), after=24 * HOUR, endless=True)
    assert (found.action is Action.DELETE_HOST) == renewed


@pytest.mark.parametrize("pod", [UNSCHEDULABLE, MISNAMED])
def test_a_new_host_that_cannot_start_is_waited_for_and_then_replaced(pod):
    waiting, given_up = (step(pod, after=it, gap=True).status for it in (119, 120))
    assert (waiting.recorder.takeovers, given_up.recorder.takeovers) == (1, 2)
    assert "the new host pod cannot start" in waiting.message
    assert (given_up.phase, given_up.recorder.gaps) == ("Starting", [GAP])
    assert "nothing is recorded since 2026-01-01T00:00:00Z" in given_up.nodes.problems[0].message


def test_a_session_that_is_stopped_in_a_gap_has_the_last_ring_as_its_trace():
    listed = [snapshot(1), snapshot(2, "_handover")]
    status = step(None, gap=True, stop=True, artifacts=listed).status
    assert (status.phase, status.report_url) == ("Succeeded", "s3://t/2/report.json")
    assert [(it.url, it.trigger) for it in status.artifacts] == [
        (listed[1].url, None),
        (listed[0].url, "slow"),
    ]
    failed = step(None, gap=True, stop=True, artifacts=listed[:1]).status
    assert (failed.phase, failed.artifacts) == ("Failed", listed[:1])


def test_the_next_job_records_for_the_time_that_is_left_under_a_name_of_its_own():
    first = plan(RING)
    job = next_job(first, Status(recorder=Recorder(until=at(HOUR), takeovers=1)), at(600))
    assert (job.config.duration_ms, job.folder) == (3000_000, f"{first.folder}/takeover-01")
    names = {host_pod.manifest(it, SETTINGS)["metadata"]["name"] for it in (first, job)}
    assert len(names) == 2


def test_only_a_flight_recorder_lets_autoscalers_move_its_host():
    key = "cluster-autoscaler.kubernetes.io/safe-to-evict"
    found = (host_pod.manifest(plan(it), SETTINGS) for it in (RING, {"mode": "Ring"}))
    assert [it["metadata"]["annotations"].get(key) for it in found] == ["true", None]


@pytest.mark.parametrize(
    ("spec", "endless"), [(RING, True), (RING | {"duration": "100h"}, False), ({}, False)]
)
def test_only_a_recorder_with_no_duration_is_endless(spec, endless):
    assert plan(spec, policy=UNLIMITED).is_endless == endless


def test_snapshots_keep_their_numbers_when_the_oldest_are_no_longer_listed():
    slot, every = (
        Slot(phase="Recording", recorder=Recorder()),
        [snapshot(it) for it in range(1, 61)],
    )
    analysis = Analysis(state="Done", message="")
    # The second host knows only what the status listed when it took over.
    for known in (every[:30], every[:45], every[:45], every[5:50], every[5:]):
        slot = slot.with_artifacts(known, analysis.model_copy(update={"snapshot": len(known)}))
        numbered = slot.numbered_snapshots()
        assert all(files == [snapshot(number)] for number, files in numbered.items())
        assert numbered[slot.analysis.snapshot] == known[-1:]
    assert (min(numbered), max(numbered)) == (21, 60)


@pytest.mark.parametrize(
    ("reason", "length", "age", "until", "count"),
    [
        ("HostLost", 9, 23 * HOUR, None, 1),
        ("HostLost", 9, 25 * HOUR, None, 0),
        ("HostLost", 9, 25 * HOUR, at(99 * HOUR), 1),
        ("HostRenewed", 9, HOUR, None, 0),
        ("HostRenewed", 90, HOUR, None, 1),
    ],
)
def test_which_gaps_make_a_recorder_degraded(reason, length, age, until, count):
    gap = Gap(start_time=T0, end_time=at(length), reason=reason, message="")
    assert len(gaps.problems(Recorder(until=until, gaps=[gap]), at(age))) == count


def test_a_result_that_was_cut_short_costs_no_snapshot():
    listed = [snapshot(it) for it in range(1, 13)]
    cut = Progress(phase="Failed", reason="UploadFailed", artifacts=listed[:1], abridged=True)
    assert step(progress=cut, artifacts=listed).status.artifacts == listed


def test_a_host_that_is_evicted_while_a_stop_trigger_waits_has_no_successor():
    job = plan({"mode": "Ring", "triggers": [{"name": "end", "action": "Stop"}]})
    result = ended("Terminated").model_copy(
        update={"triggers": [TriggerStatus(name="end", fired=1)]}
    )
    recording = session("Recording", recorder=Recorder(until=at(HOUR)))
    status = next_round(recording, HostPod.read(host_body(RUNNING, job)), result, at(60)).status
    assert (status.phase, status.recorder.takeovers) == ("Succeeded", 0)


@pytest.mark.parametrize(("takeovers", "replaceable"), [(None, False), (0, True)])
def test_a_new_operator_tells_a_first_start_from_a_first_handover(takeovers, replaceable):
    host = HostStatus(number=1, first_node="", nodes=1, phase="Starting", takeovers=takeovers)
    own = Slot.share(Status(phase="Starting", recorder=Recorder()), host)
    assert (own.recorder is not None) == replaceable
