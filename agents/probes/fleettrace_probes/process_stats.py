"""linux.process_stats: which processes there are, and their memory.

A process is described once, and a counter is written when it changes. Clearing the incremental
state forgets both, so a ring that has wrapped soon has them again.
"""

import asyncio
from collections.abc import Iterator
from typing import ClassVar

from fleettrace import clocks
from fleettrace.messages import DataSourceConfig, ProcessStats, TracePacket
from fleettrace.producer import DataSource, TraceWriter
from fleettrace_probes import processes, sampling, sightings
from fleettrace_probes.processes import Process

_SHORTEST_POLL_MS = 100
_BATCH = 32
"""Processes read between two turns of the event loop, which keeps other sources on time."""
_THREADS_A_PACKET = 1000
_BACKDATING_NS = 5 * 10**9
_MOST_REMEMBERED = 100_000
_UNSUPPORTED = ("scan_smaps_rollup", "record_process_dmabuf_rss", "resolve_process_fds")


class ProcessStatsSource(DataSource):
    name = "linux.process_stats"
    records_arguments: ClassVar[bool] = False
    """Command lines often carry secrets, so this is the node's choice and never a session's."""

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        super().__init__(config, writer)
        parsed = DataSourceConfig.FromString(config)
        self._options = parsed.process_stats_config
        self._session_id = parsed.tracing_session_id
        self._described: dict[int, tuple[bytes, bytes]] = {}
        self._counters: dict[int, dict[str, int]] = {}
        self._cleared = asyncio.Event()

    def clear_incremental_state(self) -> None:
        self._described.clear()
        self._counters.clear()
        self._cleared.set()

    async def record(self) -> None:
        for option in _UNSUPPORTED:
            if getattr(self._options, option):
                self.fall_short(f"{option} is not supported")
        with sightings.listening(self._session_id, self._describe_sighted):
            await self._scan_as_configured()
            await asyncio.Event().wait()

    async def _scan_as_configured(self) -> None:
        if period := self._options.proc_stats_poll_ms:
            async for _ in sampling.beats(period, _SHORTEST_POLL_MS):
                await self._scan(counters=True)
        while self._options.scan_all_processes_on_start:
            self._cleared.clear()
            await self._scan(counters=False)
            await self._cleared.wait()

    async def _scan(self, *, counters: bool) -> None:
        pids = processes.numbered("/proc")
        for gone in self._described.keys() - pids:
            self._forget(gone)
        for start in range(0, len(pids), _BATCH):
            batch = list(filter(None, map(Process.read, pids[start : start + _BATCH])))
            await self._send(
                [*self._descriptions(batch), *(self._changes(batch) if counters else ())], batch
            )

    async def _describe_sighted(self, seen: list[sightings.Sighting]) -> None:
        """Each task as of the moment when ftrace saw it, which is before it could write a span."""
        if self._options.DISABLE_ON_DEMAND in self._options.quirks:
            return
        if len(self._described) > _MOST_REMEMBERED:
            self._described.clear()
        for time, tid, changed in sorted(seen):
            thread = processes.thread(f"/proc/{tid}", names=self._options.record_thread_names)
            if not (thread and (process := Process.read(thread.tgid))):
                continue
            if changed and tid == thread.tgid:
                self._described.pop(tid, None)
            packets = list(self._descriptions([process], time + 1))
            if tid != thread.tgid:
                packets.append(sampling.packet(time + 1))
                packets[-1].process_tree.threads.append(thread)
            await self._send(packets, [process])

    async def _send(self, packets: list[TracePacket], about: list[Process]) -> None:
        for packet in packets:
            if not await self.writer.send(packet.SerializeToString()):
                for process in about:
                    self._forget(process.pid)
        await asyncio.sleep(0)

    def _forget(self, pid: int) -> None:
        self._described.pop(pid, None)
        self._counters.pop(pid, None)

    def _descriptions(self, batch: list[Process], at: int | None = None) -> Iterator[TracePacket]:
        """Dated back, since Trace Processor needs a task's inner ids before its first span."""
        options, now = self._options, clocks.now()
        for process in batch:
            known = self._described.get(process.pid)
            if known == process.identity:
                continue
            self._forget(process.pid)
            self._described[process.pid] = process.identity
            time = at or (now if known else min(max(now - _BACKDATING_NS, process.started_by), now))
            threads = process.threads(names=options.record_thread_names)
            for start in range(0, len(threads) or 1, _THREADS_A_PACKET):
                packet = sampling.packet(time)
                if not start:
                    described = process.describe(
                        arguments=self.records_arguments, age=options.record_process_age
                    )
                    packet.process_tree.processes.append(described)
                packet.process_tree.threads.extend(threads[start : start + _THREADS_A_PACKET])
                yield packet

    def _changes(self, batch: list[Process]) -> Iterator[TracePacket]:
        packet = sampling.packet()
        for process in batch:
            if process.is_kernel_thread:
                continue
            now = process.counters(runtime=self._options.record_process_runtime)
            before = self._counters.get(process.pid, {})
            self._counters[process.pid] = now
            if changed := {name: it for name, it in now.items() if before.get(name) != it}:
                packet.process_stats.processes.append(
                    ProcessStats.Process(pid=process.pid, **changed)
                )
        if packet.HasField("process_stats"):
            yield packet
