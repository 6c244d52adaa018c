"""The data source k8s.calls: reads the kernel's events within a budget, and writes the calls."""

import asyncio
import os
import time
from collections import Counter, deque
from pathlib import Path
from typing import ClassVar

from fleettrace.producer import DataSource, SourceError, TraceWriter
from fleettrace_common.sources import calls
from fleettrace_common.sources.probe_options import CALLS
from fleettrace_common.timing import clocks
from fleettrace_common.traces.messages import DataSourceConfig, TracePacket, TrackEvent
from fleettrace_common.wire.calls_pb2 import CallBatch, CallEvent
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_probes import processes, sampling
from fleettrace_probes.calls import slices
from fleettrace_probes.calls._files import Files
from fleettrace_probes.calls._turns import Turns
from fleettrace_probes.calls.budget import PERIOD, Budget
from fleettrace_probes.calls.firings import Firings
from fleettrace_probes.calls.listeners import Listeners
from fleettrace_probes.calls.setup import Setup
from fleettrace_probes.ftrace import tracefs
from fleettrace_probes.ftrace.reader import BATCH
from fleettrace_probes.ftrace.source import MAX_SESSIONS
from fleettrace_probes.scope.config import namespace_of

_USUAL_PAUSE, _BUSY_PAUSE = 0.1, 0.02
_BUSY = 2000
"""With more events than this on one CPU in one reading, the next comes sooner."""
_OVERFLOWS_EVERY = 10**9
_EVENT = TrackEvent(categories=[CALLS]).SerializeToString()


class CallsSource(DataSource):
    name = CALLS
    host_root: ClassVar[Path] = Path("/")
    _running: ClassVar[set["CallsSource"]] = set()
    _budget = Budget()

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        super().__init__(config, writer)
        self._firings: Firings | None = None
        self._setup: Setup | None = None
        self._listeners = Listeners()
        self._turns: Turns
        self._packets: deque[bytes] = deque()
        self._draining = asyncio.Lock()
        self._is_busy, self._is_spent = True, False
        self._recorded_until = 0
        """The time of the last reading, or 0 while the events are off."""
        self._overflows_read = 0
        self._lost: Counter[Commit.Loss.Cause] = Counter()

    async def start(self) -> None:
        if len(self._running) >= MAX_SESSIONS:
            raise SourceError(f"{MAX_SESSIONS} sessions record this node's calls already")
        try:
            options = calls.Options.read(DataSourceConfig.FromString(self.config).legacy_config)
        except ValueError as error:
            raise SourceError(str(error)) from None
        self._firings = Firings(options, self.host_root) if options.triggers else None
        self._running.add(self)
        with tracefs.explained():
            setup = self._setup = await asyncio.to_thread(
                Setup, namespace_of(self.config), self.host_root
            )
            if needed := [it.name for it in setup.missing if not it.shows]:
                self.note(
                    f"calls are not recorded, because Linux {os.uname().release} has no event "
                    f"{needed[0]}"
                )
                await self.finish()
                return
            for it in setup.missing:
                self.note(f"{it.shows} are not seen, because the kernel has no event {it.name}")
            files = None if setup.has_sends else Files(processes.pid_of)
            self._turns = Turns(
                self._listeners.is_server,
                files,
                min((it.length for it in options.triggers), default=0),
            )
            if setup.local_ids:
                setup.local_ids.bind()
            await self._switch(setup, on=True)

    async def record(self) -> None:
        while setup := self._setup:
            await asyncio.sleep(_BUSY_PAUSE if self._is_busy else _USUAL_PAUSE)
            await self.flush()
            if self._is_spent:
                await self._switch(setup, on=False)
                await asyncio.sleep(PERIOD - time.time() % PERIOD)
                await self._switch(setup, on=True)

    async def flush(self) -> None:
        async with self._draining:
            if self._setup and self._recorded_until:
                await self._drain(self._setup, is_last=False)

    async def finish(self) -> None:
        setup, self._setup = self._setup, None
        try:
            if setup and self._recorded_until:
                await self._switch(setup, on=False)
        finally:
            self._running.discard(self)
            if setup:
                await asyncio.to_thread(setup.close)

    async def _switch(self, setup: Setup, *, on: bool) -> None:
        async with self._draining:
            if not on:
                setup.instance.write("tracing_on", "0")
                await self._drain(setup, is_last=True)
            await asyncio.to_thread(setup.switch, on=on)
            self._recorded_until, self._is_busy = clocks.now() * on, True
            if self._firings:
                self._firings.restart(self._recorded_until)

    async def _drain(self, setup: Setup, *, is_last: bool) -> None:
        now, dropped = clocks.now(), setup.events.dropped
        if setup.local_ids:
            setup.local_ids.update()
        counts, has_gap = self._read(setup)
        has_gap |= setup.events.dropped > dropped
        self._is_busy = max(counts.values()) > _BUSY
        self._is_spent = self._budget.spend(time.time(), (now - self._recorded_until) / 1e9, counts)
        batches = self._turns.take(setup.events, now, is_last or has_gap)
        extra = CallBatch(recorded_ns=now - self._recorded_until)
        self._recorded_until = now
        if is_last or now - self._overflows_read >= _OVERFLOWS_EVERY or not self._overflows_read:
            self._overflows_read = now * bool(self._overflows_read or self._turns.servers)
            for tid, count in self._listeners.overflows(self._turns.servers.values()):
                extra.overflows.add(tid=tid, count=count)
            self._turns.servers.clear()
        last = (batches.pop() if batches else b"") + extra.SerializeToString()
        self._packets.extend(_packet(now, it) for it in (*batches, last))
        self._packets.extend(slices.packets(self._turns.slow))
        self._turns.slow.clear()
        self._report_losses(setup, has_gap)
        if self._firings:
            if has_gap or is_last:
                self._firings.restart(now)
            for firing in self._firings.take(self._turns, now):
                self.writer.fire(firing)
        while self._packets:
            await self.writer.send(self._packets[0])
            self._packets.popleft()

    def _read(self, setup: Setup) -> tuple[Counter[int], bool]:
        """Returns how many events each CPU had, and whether the kernel has lost any."""
        counts, has_gap = Counter[int](), False
        for cpu in setup.instance.pipes:
            # Limit the number of reads, since a busy CPU's buffer might never be empty.
            for _ in range(2 + setup.buffer_size // BATCH):
                size = setup.pages.read(cpu)
                if size and setup.census:
                    setup.census.update()
                count, lost = setup.events.add(cpu, setup.pages.buffer, size)
                counts[cpu] += count
                has_gap |= lost
                if size < BATCH:
                    break
        return counts, has_gap

    def _report_losses(self, setup: Setup, has_gap: bool) -> None:
        totals = {Commit.Loss.PRODUCER_FULL: setup.events.dropped + self._turns.dropped}
        if has_gap:
            lost = sum(map(setup.instance.lost_events, setup.instance.pipes))
            totals[Commit.Loss.KERNEL_FULL] = lost
        totals[Commit.Loss.UNREADABLE] = setup.events.malformed
        for cause, total in totals.items():
            if (more := total - self._lost[cause]) > 0:
                is_size = cause == Commit.Loss.UNREADABLE
                self.writer.lose(cause, 1 if is_size else more, more * is_size)
                self._lost[cause] = total


def _packet(now: int, batch: bytes) -> bytes:
    event = _EVENT + sampling.nested(CallEvent.CALLS_FIELD_NUMBER, batch)
    return sampling.stamp(now) + sampling.nested(TracePacket.TRACK_EVENT_FIELD_NUMBER, event)
