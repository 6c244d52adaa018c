"""Joins a recording's triggers to its snapshots, and to the histories that its nodes keep."""

from collections.abc import Callable
from functools import partial

from fleettrace_common.plan.job import Job
from fleettrace_common.results import merged_report
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_host.history.histories import Histories
from fleettrace_host.machines import trace_clock
from fleettrace_host.output.trace_file import TraceFile
from fleettrace_host.recorder import node_firings
from fleettrace_host.recorder.peers import Peers
from fleettrace_host.recorder.snapshots import Ring, Snapshots
from fleettrace_host.recorder.surroundings import Surroundings
from fleettrace_host.recorder.triggers import Fired, RecordingTriggers
from fleettrace_host.service.service import Service
from fleettrace_host.service.session import Session, State

_FILLING_TIME = 10.0
"""An alert from a gap finds a new host's ring empty, so its snapshot waits for this much data."""


class FlightRecorder:
    """Every recording has one. A Stream's has no triggers."""

    def __init__(
        self, service: Service, job: Callable[[], Job], snapshots: Snapshots, peers: Peers | None
    ) -> None:
        """`job` gives the job's newest revision."""
        self.surroundings = Surroundings()
        self.histories = Histories(service, job()) if job().keep else None
        self.triggers: RecordingTriggers | None = None
        """None if recording has not begun."""
        self.has_handed_over = False
        self._service = service
        self._job = job
        self._snapshots = snapshots
        self._peers = peers
        self._ring: Ring | None = None

    def make_triggers(self, session: Session) -> RecordingTriggers:
        service, job, peers = self._service, self._job(), self._peers
        triggers = self.triggers = RecordingTriggers(
            job.triggers,
            session,
            self._take_snapshot,
            peers.pass_on if peers else None,
            job.recorder,
            filling_time=_FILLING_TIME if job.takeovers and not job.keep else 0,
            keep=job.keep.seconds if job.keep else 0,
        )
        if job.recorder:
            # Each host counts the firings that it ignored itself.
            fired = (
                it.model_copy(update={"ignored": 0}) for it in (peers.triggers if peers else ())
            )
            triggers.continue_from(merged_report.triggers([*job.recorder.triggers, *fired]))
        service.on_firing = lambda it, at: node_firings.take(it, at, self._job(), triggers)
        service.on_trigger = lambda name, producer, pod_uid: service.on_firing(
            Commit.Firing(name=name, cause=producer.name, pod_uid=pod_uid), producer.machine
        )
        return triggers

    def start(self, ring: Ring) -> None:
        """Take the snapshots that an earlier host could not store, or report them."""
        assert self.triggers
        self._ring, keep = ring, self._job().keep
        if self.histories:
            self.histories.start(ring.session)
        for fired in self.triggers.unfinished(self._snapshots.earlier.artifacts):
            if keep and trace_clock.now() - fired.packet.timestamp < keep.seconds * 1e9:
                self._take_snapshot(fired)
            elif not self._peers:  # Or else the merged report says so.
                self._snapshots.skip(fired, "its host ended before it was stored")

    async def hand_over(self, is_stopped: Callable[[], bool]) -> None:
        """Take the snapshots that wait for their delay. Leave the histories to the next host."""
        assert self.triggers and self._ring
        self.triggers.hurry()
        if self.histories:
            await self._snapshots.wait_until_written()
            if self._ring.session.state is State.RECORDING and not is_stopped():
                self.triggers.hurry()
                self.histories.hand_over()
                self.has_handed_over = True

    async def add_histories(self, file: TraceFile) -> None:
        """Add them to the last trace. Snapshots go first, as a relay is read by one at a time."""
        if self.histories:
            await self._snapshots.wait_until_written()
            if not self.has_handed_over:
                await self.histories.write(self.histories.freeze(), file)

    def _take_snapshot(self, fired: Fired) -> None:
        assert self._ring
        choose = partial(self.surroundings.choose, self._job(), fired.trigger)
        self._snapshots.take(self._ring, fired, choose)
