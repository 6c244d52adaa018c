"""The triggers in a TraceSession's spec: whether one may fire, and what follows when it does.

Perfetto's own triggers, those of a TraceConfig, are in `service/triggers.py`.
"""

import math
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

from fleettrace.api import scalars, status
from fleettrace.api.spec import Trigger
from fleettrace.api.status import MAX_LISTED_SNAPSHOTS, Artifact, TriggerStatus
from fleettrace_common.control.firings import Firing
from fleettrace_common.plan.job import RecorderPlan
from fleettrace_common.traces.messages import TracePacket
from fleettrace_host.machines import trace_clock
from fleettrace_host.recorder.budgets import Budget
from fleettrace_host.service.session import End, Session, State

_MAX_SEEN = 4096
_LONGEST_CAUSE = 200
_LATE = 5.0
"""Kubernetes' times are whole seconds on other clocks, so a smaller delay means nothing."""


class Fired(NamedTuple):
    """A firing that asks for a snapshot."""

    trigger: TriggerStatus
    packet: TracePacket
    give_back: Callable[[], None]
    """Call it if there is no snapshot."""


class _Recent(OrderedDict[tuple[str, str], None]):
    def add(self, key: tuple[str, str]) -> None:
        self[key] = None
        if len(self) > _MAX_SEEN:
            self.popitem(last=False)


class RecordingTriggers:
    def __init__(
        self,
        triggers: Iterable[Trigger],
        session: Session,
        snapshot: Callable[[Fired], None],
        pass_on: Callable[[Firing], None] | None = None,
        recorder: RecorderPlan | None = None,
        filling_time: float = 0,
        keep: float = 0,
    ) -> None:
        """`pass_on` is told of each firing that the session's other hosts must repeat.

        An alert's snapshot waits until the ring has had `filling_time` seconds. A firing that comes
        late is put at its own time, as far back as the `keep` seconds that the nodes hold.
        """
        self.requests = 0
        self._pass_on = pass_on
        self._triggers = {it.name: it for it in triggers}
        self._session = session
        self._snapshot = snapshot
        self._statuses: dict[str, TriggerStatus] = {}
        self._cooldown_ends: dict[str, float] = {}
        self._seen = _Recent()
        self._covered = _Recent()
        """The ids of the firings that have their snapshot, each with that snapshot's delay."""
        self._delayed: list[Fired] = []
        self._recorder = recorder
        self._keep = keep
        self._filled = time.monotonic() + filling_time

    def continue_from(self, earlier: Iterable[TriggerStatus]) -> None:
        """Take over the counts and the cooldowns of the session's earlier hosts."""
        for it in (it for it in earlier if it.name in self._triggers):
            self._statuses[it.name] = it.model_copy()
            self.requests = max(self.requests, it.last_request or 0)
            if it.last_time:
                cooldown = scalars.seconds(self._triggers[it.name].cooldown)
                passed = (status.now() - it.last_time).total_seconds()
                self._cooldown_ends[it.name] = time.monotonic() + cooldown - max(passed, 0)

    def unfinished(self, stored: Sequence[Artifact]) -> list[Fired]:
        """Return each trigger's last firing, if an earlier host ended before it was stored.

        `stored` has the newest snapshots.
        """
        oldest = stored[0].time if len(stored) >= MAX_LISTED_SNAPSHOTS else None
        return [
            self._fired(name, (status.now() - state.last_time).total_seconds())
            for name, state in self._statuses.items()
            if state.last_time
            and not (oldest and state.last_time <= oldest)
            and self._triggers[name].action == "Snapshot"
            and state.last_skipped != state.fired
            and not any(_is_of(it, state) for it in stored)
        ]

    @property
    def statuses(self) -> list[TriggerStatus]:
        for name in self._statuses:
            self._budget(name).update(status.now())
        return [it.model_copy() for it in self._statuses.values()]

    @property
    def is_active(self) -> bool:
        return self._session.state is State.RECORDING

    def from_source(self, kind: str, firing: Firing) -> None:
        """Take a firing from what the session records. It counts for a trigger of this type."""
        if (trigger := self._triggers.get(firing.name)) and trigger.type == kind:
            self._consider(firing)

    def from_operator(self, firing: Firing) -> None:
        if self._is_new(firing) and firing.name in self._triggers:
            self._consider(firing)

    def from_peer(self, firing: Firing) -> None:
        """Repeat another host's firing. Two hosts that fire at once have fired only once."""
        self._is_new(firing)
        if (
            (trigger := self._triggers.get(firing.name))
            and self.is_active
            and self._status(trigger.name).fired < firing.count
        ):
            self._fire(trigger, firing, firing.count)

    def hurry(self) -> None:
        """Take the snapshots that wait for their delay now."""
        while self._delayed:
            self._snapshot(self._delayed.pop(0))

    def _is_new(self, firing: Firing) -> bool:
        self.requests = max(self.requests, firing.requests)
        if self._recorder and firing.requests and firing.name in self._triggers:
            self._status(firing.name).last_request = self.requests
        is_new = (firing.name, firing.id) not in self._seen
        self._seen.add((firing.name, firing.id))
        return is_new

    def _status(self, name: str) -> TriggerStatus:
        return self._statuses.setdefault(name, TriggerStatus(name=name))

    def _budget(self, name: str) -> Budget:
        is_daily = self._recorder is not None and self._recorder.endless
        return Budget(self._triggers[name], self._status(name), is_daily=is_daily)

    def _consider(self, firing: Firing) -> None:
        name, trigger = firing.name, self._triggers[firing.name]
        if trigger.action == "Snapshot" and (firing.id, trigger.delay) in self._covered:
            return
        state = self._status(name)
        if time.monotonic() < self._cooldown_ends.get(name, -math.inf):
            self._cover(trigger, firing)
        elif self.is_active and self._budget(name).allows(firing.subject, status.now()):
            self._fire(trigger, firing, state.fired + 1)
            if self._pass_on:
                self._pass_on(firing.model_copy(update={"count": state.fired}))
            return
        elif trigger.refill and firing.subject in (state.recent_subjects or ()):
            self._cover(trigger, firing)
        state.ignored += 1
        if self._pass_on and firing.requests:
            self._pass_on(firing)  # Or the next host would be asked when this one has ended.

    def _cover(self, trigger: Trigger, firing: Firing) -> None:
        """One incident can match several triggers, as an OOM kill is a crash too."""
        if firing.id and trigger.action == "Snapshot":
            self._covered.add((firing.id, trigger.delay))

    def _fire(self, trigger: Trigger, firing: Firing, count: int) -> None:
        session, name, state = self._session, trigger.name, self._status(trigger.name)
        self._cooldown_ends[name] = time.monotonic() + scalars.seconds(trigger.cooldown)
        self._cover(trigger, firing)
        self._budget(name).spend(count - state.fired, firing.subject, status.now())
        state.fired = count
        state.last_time, state.last_cause = status.now(), firing.cause[:_LONGEST_CAUSE]
        state.last_alert, state.last_pod, state.last_node = firing.alert, firing.pod, firing.node
        delay = scalars.seconds(trigger.delay)
        if trigger.alert:
            delay = max(delay, self._filled - time.monotonic())
        age = (status.now() - firing.time).total_seconds() if firing.time else 0
        fired = self._fired(name, min(age, self._keep) if age > _LATE else 0)
        session.metadata.add_packet(fired.packet)

        def act() -> None:
            if trigger.action == "Stop":
                session.stop(End.TRIGGERED)
            elif fired in self._delayed:
                self._delayed.remove(fired)
                self._snapshot(fired)

        if trigger.action == "Snapshot":
            self._delayed.append(fired)
        if not session.after(round(delay * 1000), act):
            act()

    def _fired(self, name: str, age: float) -> Fired:
        state = self._status(name).model_copy()
        told = {"trigger_name": name, "producer_name": state.last_cause}
        packet = TracePacket(timestamp=max(trace_clock.now() - round(age * 1e9), 0), trigger=told)
        return Fired(state, packet, partial(self._budget(name).give_back, state.fired))


def _is_of(snapshot: Artifact, state: TriggerStatus) -> bool:
    """The status can be a moment older than the list of snapshots."""
    if snapshot.trigger != state.name:
        return False
    if snapshot.firing:
        return snapshot.firing >= state.fired
    return bool(snapshot.time and state.last_time and snapshot.time >= state.last_time)
