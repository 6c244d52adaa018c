"""The data source: switch an instance on, drain it on a beat, and account for what it lost."""

import asyncio
from collections import Counter
from typing import ClassVar

from fleettrace.messages import DataSourceConfig, FtraceStats
from fleettrace.producer import DataSource, SourceError, TraceWriter
from fleettrace.wire.producer_pb2 import Commit
from fleettrace_probes import sampling, sightings
from fleettrace_probes.ftrace import reading
from fleettrace_probes.ftrace.setup import Setup
from fleettrace_probes.ftrace.tracefs import TracefsError

MAX_SESSIONS = 8

_DEFAULT_PERIODS_MS = (100, 400)
_BYTES_A_MILLISECOND = 20 << 10
"""What a default period allows each CPU: about 190,000 switches a second, with their wakeups."""
_LONGEST_PERIOD_MS = 60_000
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
    _running: ClassVar[set["FtraceSource"]] = set()

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        super().__init__(config, writer)
        parsed = DataSourceConfig.FromString(config)
        self._options = parsed.ftrace_config
        self._session_id = parsed.tracing_session_id
        self._setup: Setup | None = None
        self._draining = asyncio.Lock()
        self._reported: Counter[int] = Counter()
        self._malformed = 0

    async def start(self) -> None:
        if len(self._running) >= MAX_SESSIONS:
            raise SourceError(f"{MAX_SESSIONS} sessions trace this node's kernel already")
        self._running.add(self)
        try:
            setup = self._setup = await asyncio.to_thread(Setup, self._options)
            if setup.local_ids:
                setup.local_ids.bind()
            setup.instance.write("tracing_on", "1")
        except TracefsError as error:
            raise SourceError(str(error)) from error
        except OSError as error:
            raise SourceError(f"cannot set up a tracefs instance: {error}") from error
        for shortfall in setup.shortfalls:
            self.fall_short(shortfall)
        await self._write_stats(setup, FtraceStats.START_OF_TRACE)

    async def record(self) -> None:
        assert self._setup
        # Waking up costs as much as thousands of events, so a large buffer is left for longer.
        # A nested node must hurry, to learn short-lived tasks' ids before they end.
        least, most = _DEFAULT_PERIODS_MS
        allowed = 0 if self._setup.local_ids else self._setup.buffer_size // _BYTES_A_MILLISECOND
        default = min(max(allowed, least), most)
        period = min(self._options.drain_period_ms or default, _LONGEST_PERIOD_MS)
        async for _ in sampling.beats(period):
            await self.flush()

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

    async def _drain(self, setup: Setup) -> None:
        """Safe to cancel: what has left the kernel stays with the reader until it is written."""
        reader = setup.reader
        for cpu in setup.instance.pipes:
            # Bounded, since a busy CPU's buffer might never be empty.
            for _ in range(2 + 2 * setup.buffer_size // reading.BATCH):
                more = reader.read(cpu)
                while reader.packets:
                    await self.writer.send(reader.packets[0])
                    reader.packets.popleft()
                if not more:
                    break
        while reader.overrun:
            cpu = reader.overrun.pop()
            self._report_overruns(cpu, setup.instance.cpu_stats(cpu))
        if skipped := reader.decoder.malformed - self._malformed:
            self._malformed += skipped
            self.writer.lose(Commit.Loss.UNREADABLE, 1, skipped)
        if seen := setup.tasks.sighted:
            setup.tasks.sighted = []
            await sightings.announce(self._session_id, seen)

    def _report_overruns(self, cpu: int, stats: dict[str, str]) -> None:
        lost = sum(int(stats.get(it, 0)) for it in ("overrun", "commit overrun", "dropped events"))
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
            self._report_overruns(cpu, stats)
            counts = {field: int(stats[key]) for key, field in _STATS.items() if key in stats}
            packet.ftrace_stats.cpu_stats.add(cpu=cpu, **counts)
        await self.writer.send(packet.SerializeToString())
