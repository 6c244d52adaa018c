"""The linux.ftrace data source: reads the kernel's buffers periodically, and reports losses."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from fleettrace.producer import DataSource, SourceError, TraceWriter
from fleettrace_common.runtime import waiting
from fleettrace_common.sources import probe_options
from fleettrace_common.traces.messages import DataSourceConfig, FtraceStats
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_probes import sampling, seen_tasks
from fleettrace_probes.ftrace import tracefs
from fleettrace_probes.ftrace.reader import BATCH
from fleettrace_probes.ftrace.setup import Setup
from fleettrace_probes.scope.config import namespace_of

MAX_SESSIONS = 8

_DEFAULT_PERIODS_MS = (100, 400)
_BYTES_A_MILLISECOND = 20 << 10
"""The data rate per CPU that the default period allows: about 190,000 context switches a second,
with their wakeups.
"""
_LONGEST_PERIOD_MS = 60_000
_LONGEST_SCOPED_MS = 1000
"""An event is judged by whose its address is when it is read."""
_WATERMARK_PAUSE = 0.002
"""The seconds between two reads for drain_buffer_percent, in case a buffer always seems full."""
_STATS = {
    "entries": "entries",
    "overrun": "overrun",
    "commit overrun": "commit_overrun",
    "bytes": "bytes_read",
    "dropped events": "dropped_events",
    "read events": "read_events",
}


class FtraceSource(DataSource):
    name = "linux.ftrace"
    host_root: ClassVar[Path] = Path("/")
    _running: ClassVar[set["FtraceSource"]] = set()

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        super().__init__(config, writer)
        parsed = DataSourceConfig.FromString(config)
        self._parsed = parsed
        self._options = parsed.ftrace_config
        self._session_id = parsed.tracing_session_id
        self._setup: Setup | None = None
        self._draining = asyncio.Lock()
        self._reported: Counter[int] = Counter()
        self._malformed = 0
        seen_tasks.add_tracer(self._session_id, self)

    async def start(self) -> None:
        if len(self._running) >= MAX_SESSIONS:
            raise SourceError(f"{MAX_SESSIONS} sessions trace this node's kernel already")
        self._running.add(self)
        required = self._parsed.legacy_config == probe_options.EVENTS_REQUIRED
        with tracefs.explained():
            setup = self._setup = await asyncio.to_thread(
                Setup,
                self._options,
                events_required=required,
                only_namespace=namespace_of(self.config),
                host_root=self.host_root,
            )
            if setup.local_ids:
                setup.local_ids.bind()
            setup.instance.write("tracing_on", "1")
        for shortfall in (*probe_options.unsupported(self.name, self._parsed), *setup.shortfalls):
            self.report_incomplete(shortfall)
        for note in setup.notes:
            self.note(note)
        await self._write_stats(setup, FtraceStats.START_OF_TRACE)

    async def record(self) -> None:
        assert self._setup
        # Waking up costs as much as decoding thousands of events, so a large buffer is read less
        # often. A node inside a PID namespace uses the shortest default period, so that it can look
        # up short-lived tasks before they exit.
        least, most = _DEFAULT_PERIODS_MS
        allowed = 0 if self._setup.local_ids else self._setup.buffer_size // _BYTES_A_MILLISECOND
        default = min(max(allowed, least), most)
        longest = _LONGEST_SCOPED_MS if namespace_of(self.config) else _LONGEST_PERIOD_MS
        period = min(self._options.drain_period_ms or default, longest)
        if self._setup.watermark:
            await self._drain_when_filled(self._setup.watermark.fileno(), period / 1000)
        else:
            async for _ in sampling.periodically(period):
                await self.flush()

    async def _drain_when_filled(self, watermark: int, period: float) -> None:
        """Read the buffers whenever one passes drain_buffer_percent, or else after `period`."""
        loop = asyncio.get_running_loop()
        while True:
            await self.flush()
            await asyncio.sleep(_WATERMARK_PAUSE)
            filled = asyncio.Event()
            loop.add_reader(watermark, filled.set)
            try:
                await waiting.any_of(filled, timeout=period)
            finally:
                loop.remove_reader(watermark)

    async def flush(self) -> None:
        async with self._draining:
            if self._setup:
                await self._drain(self._setup)

    async def finish(self) -> None:
        async with self._draining:
            setup, self._setup = self._setup, None
            try:
                if setup:
                    setup.instance.write("tracing_on", "0")
                    await self._drain(setup)
                    await self._write_stats(setup, FtraceStats.END_OF_TRACE)
            finally:
                self._running.discard(self)
                if setup:
                    await asyncio.to_thread(setup.close)

    def clear_incremental_state(self) -> None:
        if self._setup:
            self._setup.tasks.forget()

    def look_up(self, pids: Sequence[int]) -> None:
        if self._setup and self._setup.local_ids:
            self._setup.local_ids.add(pids)

    async def _drain(self, setup: Setup) -> None:
        """Write out the kernel's buffers. If cancelled, unwritten packets stay in the reader."""
        reader = setup.reader
        for cpu in setup.instance.pipes:
            # Limit the number of reads, since a busy CPU's buffer might never be empty.
            for _ in range(2 + 2 * setup.buffer_size // BATCH):
                more = reader.read(cpu)
                while reader.packets:
                    await self.writer.send(reader.packets[0])
                    reader.packets.popleft()
                if not more:
                    break
        while reader.overrun:
            self._report_overruns(setup, reader.overrun.pop())
        if skipped := reader.decoder.malformed - self._malformed:
            self._malformed += skipped
            self.writer.lose(Commit.Loss.UNREADABLE, 1, skipped)
        if seen := setup.tasks.newly_seen:
            setup.tasks.newly_seen = []
            seen_tasks.seen.publish(self._session_id, seen)

    def _report_overruns(self, setup: Setup, cpu: int) -> None:
        lost = setup.instance.lost_events(cpu)
        if lost > self._reported[cpu]:
            self.writer.lose(Commit.Loss.KERNEL_FULL, lost - self._reported[cpu], 0)
            self._reported[cpu] = lost

    async def _write_stats(self, setup: Setup, phase: FtraceStats.Phase) -> None:
        packet = sampling.packet()
        if phase == FtraceStats.START_OF_TRACE:
            packet.ftrace_stats.CopyFrom(setup.stats)
        packet.ftrace_stats.phase = phase
        for cpu in setup.instance.pipes:
            stats = setup.instance.cpu_stats(cpu)
            self._report_overruns(setup, cpu)
            counts = {field: int(stats[key]) for key, field in _STATS.items() if key in stats}
            packet.ftrace_stats.cpu_stats.add(cpu=cpu, **counts)
        await self.writer.send(packet.SerializeToString())
