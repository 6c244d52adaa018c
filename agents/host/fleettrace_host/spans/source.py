"""Takes the OTLP receiver's batches for a session, and waits for those that come late."""

import asyncio
from collections.abc import Callable

from fleettrace.api import scalars
from fleettrace.report import Report
from fleettrace_common.control.firings import Firing
from fleettrace_common.plan.job import Job
from fleettrace_common.runtime import waiting
from fleettrace_common.wire.spans_pb2 import SpanBatch
from fleettrace_host.machines import trace_clock
from fleettrace_host.machines.machine import Machine
from fleettrace_host.service.session import Session, State
from fleettrace_host.spans.receivers import Receivers
from fleettrace_host.spans.writer import Condition, Match, SpanWriter

_NEVER = 1 << 62


class SpanSource:
    def __init__(self, job: Job, host: Machine, terminating: asyncio.Event) -> None:
        self.receivers = Receivers()
        self.is_waiting = False
        """Whether the session has stopped, and only waits for late spans."""
        self._job = job
        self._host = host
        self._terminating = terminating
        self._session: Session | None = None
        self._writer: SpanWriter | None = None
        self._snapshots: list[SpanWriter] = []
        self._on_trigger: Callable[[Firing], None] = lambda firing: None

    def start(self, session: Session, on_trigger: Callable[[Firing], None]) -> None:
        """Record into a session that has started."""
        self._session, self._on_trigger = session, on_trigger
        self._writer = SpanWriter(session, self._host, self._job.span_attributes)
        self.receivers.start()
        session.before_end(self._finish)

    def take(self, batch: SpanBatch) -> bool:
        """Write a batch's spans. Returns False once the session has ended."""
        if self._session and self._session.state is State.ENDED and not self._snapshots:
            return False
        if self.receivers.note(batch) and self._session and self._writer:
            main = [] if self._session.state is State.ENDED else [self._writer]
            for group in batch.groups:
                if main:
                    self._write_and_fire(self._writer, group)
                for writer in self._snapshots:
                    writer.write(group)
            for writer in (*main, *self._snapshots):
                writer.encoder.flush()
        return True

    async def complete(self, snapshot: Session) -> None:
        """Add to a new snapshot the spans that began before it was taken, but arrive later."""
        writer = SpanWriter(snapshot, self._host, self._job.span_attributes)
        writer.encoder.until = trace_clock.now()
        self._snapshots.append(writer)
        try:
            await self._wait()
        finally:
            self._snapshots.remove(writer)

    def add_to(self, report: Report, *, is_final: bool) -> None:
        if self._writer:
            self.receivers.add_to(report, self._writer, is_final=is_final)

    async def _finish(self, stopped_at: int) -> None:
        assert self._writer
        self._writer.encoder.until, self.is_waiting = stopped_at, True
        await self._wait()
        self.receivers.end()

    async def _wait(self) -> None:
        timeout = scalars.seconds(self._job.timeouts.late_spans)
        await waiting.any_of(self._terminating, timeout=timeout)

    def _write_and_fire(self, writer: SpanWriter, group: SpanBatch.Group) -> None:
        names: list[str] = []
        conditions: list[Condition] = []
        for trigger in self._job.triggers:
            if (span := trigger.span) and span.service in (None, group.place.service):
                longest = scalars.seconds(span.slower_than) * 1e9 if span.slower_than else _NEVER
                names.append(trigger.name)
                conditions.append((int(longest), span.failed, (span.name or "").encode()))
        for index, match in writer.write(group, conditions).items():
            self._on_trigger(_firing(names[index], match, group.place))


def _firing(trigger: str, match: Match, place: SpanBatch.Place) -> Firing:
    length, failed, name, trace_id = match
    ending = f"{'failed after' if failed else 'took'} {length / 1e9:.3f}s"
    operation = f"{name.decode(errors='replace')} in {place.service}"
    return Firing(
        name=trigger,
        id="",
        cause=f"request {trace_id.hex()} {ending}: {operation}",
        pod=f"{place.namespace}/{place.pod}" if place.pod else None,
        node=place.node or None,
        subject=operation,
    )
