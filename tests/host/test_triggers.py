"""When a flight recorder's triggers fire, on a clock that the tests move."""

import itertools
import os
from datetime import UTC, datetime, timedelta

import pytest

from fleettrace.api import status
from fleettrace.api.spec import Trigger
from fleettrace.api.status import Artifact, TriggerStatus
from fleettrace_common.control.firings import Firing
from fleettrace_common.plan.job import RecorderPlan
from fleettrace_common.traces.messages import TraceConfig
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_host.machines.machine import Machine
from fleettrace_host.recorder import node_firings, triggers
from fleettrace_host.service.service import Service
from tests.support.jobs import plan

NOON = datetime(2030, 1, 1, 12, tzinfo=UTC)


class Recorder:
    def __init__(self, monkeypatch):
        self.now, self._ids, self._service = NOON, itertools.count(), Service("host")
        monkeypatch.setattr(status, "now", lambda: self.now)
        monkeypatch.setattr(triggers, "time", self)
        config = TraceConfig(buffers=[{"size_kb": 64}])
        self.session = self._service.new_session(config, os.geteuid())
        self.session.start()
        self.snapshots = []

    def monotonic(self):
        return self.now.timestamp()

    def start(self, *listed, endless=False, earlier=(), **options):
        parsed, plan = [Trigger.parse(it) for it in listed], RecorderPlan(endless=endless)
        self.triggers = triggers.RecordingTriggers(
            parsed, self.session, self.snapshots.append, recorder=plan, **options
        )
        self.triggers.continue_from(earlier)

    def fire(self, *names, after=0, subject=None):
        """One incident, which matches these triggers. Returns those that made a snapshot."""
        self.now += timedelta(minutes=after)
        before, incident = len(self.snapshots), str(next(self._ids))
        for name in names:
            self.triggers.from_operator(Firing(name=name, id=incident, cause="", subject=subject))
        self.triggers.hurry()
        return [it.trigger.name for it in self.snapshots[before:]]

    @property
    def state(self):
        return self.triggers.statuses[0]


@pytest.fixture
async def recorder(monkeypatch):
    made = Recorder(monkeypatch)
    yield made
    made.session.abort()


@pytest.mark.parametrize(
    ("endless", "days_ago", "cooldown", "fired"),
    [(True, 1, "0s", 2), (True, 0, "0s", 0), (False, 1, "0s", 0), (True, 1, "25h", 0)],
)
async def test_max_count_starts_anew_each_day_only_if_the_session_is_endless(
    recorder, endless, days_ago, cooldown, fired
):
    then = NOON - timedelta(days=days_ago)
    earlier = [TriggerStatus(name="t", fired=7, fired_that_day=2, last_time=then)]
    trigger = {"name": "t", "cooldown": cooldown, "maxCount": 2}
    recorder.start(trigger, endless=endless, earlier=earlier)
    for _ in range(3):
        recorder.fire("t")
    assert (recorder.state.fired - 7, recorder.state.ignored) == (fired, 3 - fired)


@pytest.mark.parametrize(("endless", "until"), [(False, None), (True, NOON + timedelta(hours=12))])
async def test_the_status_says_when_max_count_is_used_up_but_not_of_a_cooldown(
    recorder, endless, until
):
    recorder.start({"name": "t", "maxCount": 1}, endless=endless)
    assert (recorder.fire("t"), recorder.fire("t"), recorder.state.ignored_since) == (
        ["t"],
        [],
        None,
    )
    recorder.fire("t", after=1)
    recorder.fire("t", after=1)
    since = NOON + timedelta(minutes=1)
    assert (recorder.state.ignored_since, recorder.state.next_time) == (since, until)
    recorder.now += timedelta(days=1)
    assert recorder.state.ignored_since == (None if endless else since)


@pytest.mark.parametrize("hours", [1, 5, 30])
async def test_a_crash_loop_gets_a_few_snapshots_and_cannot_hide_an_incident(recorder, hours):
    trigger = {"name": "t", "refill": "1h"}
    recorder.start(trigger, endless=True)
    for minute in range(60 * hours - 1):
        recorder.fire("t", after=1, subject="loop")
        if minute == 30:
            recorder.start(trigger, endless=True, earlier=recorder.triggers.statuses)
    assert (len(recorder.snapshots), recorder.state.ignored_since.minute) == (1 + hours, 3)
    assert recorder.state.next_time == NOON + timedelta(hours=hours, minutes=1)
    assert recorder.fire("t", after=0.6, subject="incident") == ["t"]
    assert (recorder.state.only_repeats, recorder.fire("t", after=0.6, subject="x")) == (True, [])
    assert (recorder.state.only_repeats, recorder.state.ignored_since) == (None, recorder.now)
    for _ in range(8 * 60):
        recorder.fire("t", after=1, subject="loop")
    assert recorder.fire("t", after=0.6, subject="incident") == ["t"]
    recorder.now += timedelta(hours=3)
    assert (recorder.state.ignored_since, recorder.state.recent_subjects) == (None, None)
    assert [recorder.fire("t", after=1) for _ in range(4)] == [["t"], ["t"], ["t"], []]


@pytest.mark.parametrize(("endless", "more"), [(False, {}), (True, {}), (True, {"refill": "1h"})])
async def test_a_skipped_snapshot_does_not_count(recorder, endless, more):
    recorder.start({"name": "t", "maxCount": 1} | more, endless=endless)
    recorder.fire("t")
    recorder.snapshots.pop().give_back()
    assert [recorder.fire("t", after=1) for _ in range(2)] == [["t"], []]
    assert (recorder.state.fired, recorder.state.skipped) == (2, 1)


async def test_one_incident_is_one_snapshot_unless_its_triggers_differ(recorder):
    recorder.start(
        {"name": "oom", "maxCount": 1}, {"name": "crash"}, {"name": "late", "delay": "1m"}
    )
    assert recorder.fire("oom", "crash", "late") == ["oom", "late"]
    assert recorder.fire("oom", "crash", after=0.1) == [], "it is within the cooldown of oom"
    assert recorder.fire("oom", "crash", after=1) == ["crash"], "oom has none left"


async def test_an_oom_loop_does_not_use_up_the_budget_for_crashes(recorder):
    recorder.start({"name": "oom", "refill": "1h"}, {"name": "crash", "refill": "1h"})
    fired = [recorder.fire("oom", "crash", after=1, subject="loop") for _ in range(4)]
    assert fired == [["oom"], ["oom"], [], []]


@pytest.mark.parametrize(
    ("age", "keep", "placed"), [(60, 300, 60), (3, 300, 0), (60, 0, 0), (900, 300, 300)]
)
async def test_a_late_firing_is_put_at_its_own_time_if_the_history_has_that(
    recorder, monkeypatch, age, keep, placed
):
    monkeypatch.setattr(triggers.trace_clock, "now", lambda: 1000 * 10**9)
    recorder.start({"name": "t"}, keep=keep)
    then = NOON - timedelta(seconds=age)
    recorder.triggers.from_operator(Firing(name="t", id="1", cause="", time=then))
    recorder.triggers.hurry()
    assert recorder.snapshots[0].packet.timestamp == (1000 - placed) * 10**9


@pytest.mark.parametrize(
    ("state", "stored", "count"),
    [
        ({}, {"time": NOON - timedelta(seconds=1)}, 1),
        ({}, {"time": NOON}, 0),
        ({}, {"time": NOON, "trigger": "_handover"}, 1),
        ({}, {"firing": 1, "time": NOON}, 1),
        ({}, {"firing": 2}, 0),
        ({"last_skipped": 2}, {}, 0),
    ],
)
async def test_a_new_host_knows_which_firing_has_no_snapshot(recorder, state, stored, count):
    recorder.start(
        {"name": "t"}, earlier=[TriggerStatus(name="t", fired=2, last_time=NOON, **state)]
    )
    artifact = Artifact(**{"url": "", "size_bytes": 0, "sha256": "", "trigger": "t"} | stored)
    assert len(recorder.triggers.unfinished([artifact])) == count


async def test_an_alerts_snapshot_waits_until_a_new_hosts_ring_has_data(recorder, monkeypatch):
    delays = []
    monkeypatch.setattr(recorder.session, "after", lambda delay, _: delays.append(delay))
    recorder.start({"name": "t", "type": "Alert", "alert": {}, "cooldown": "0s"}, filling_time=10)
    recorder.fire("t")
    recorder.fire("t", after=1)
    assert delays == [10_000, 1000]


@pytest.mark.parametrize(
    ("target", "said", "fires"),
    [
        ("{}", {"pod": "shop/api"}, True),
        ("{}", {"pod": "shopping/api"}, False),
        ("{}", {}, False),
        ("{}", {"pod": "shop/api", "pid": 0}, False),
        ("{podSelector: {matchLabels: {a: b}}}", {"pod": "shop/api", "pod_uid": "pod-on-a"}, True),
        ("{podSelector: {matchLabels: {a: b}}}", {"pod": "shop/db", "pod_uid": "other"}, False),
    ],
)
async def test_only_the_sessions_own_pods_fire_for_slow_calls(recorder, target, said, fires):
    recorder.start({"name": "t", "type": "SlowCall", "call": {"slowerThan": "1s"}})
    firing = Commit.Firing(**{"name": "t", "pid": 7} | said)
    node_firings.take(
        firing, Machine(1, "a"), plan(f"target: {target}", pod_nodes="a"), recorder.triggers
    )
    about = [(it.last_pod, it.last_node) for it in recorder.triggers.statuses]
    assert about == [("shop/api", "a")] * fires
