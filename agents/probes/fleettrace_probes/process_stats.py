"""The data source linux.process_stats: the node's processes, and their memory usage.

Each process is described once, and a counter is written only when it changes. When the session
clears the incremental state, both are written again, so a ring that has wrapped soon has them.

A read of /proc can wait for a lock of the process that it is about. So a thread does the reading,
and the other data sources never wait for it.
"""

import asyncio
import contextlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import ClassVar, TypeVar

from fleettrace.producer import DataSource, TraceWriter
from fleettrace_common.sources import probe_options
from fleettrace_common.traces.messages import DataSourceConfig
from fleettrace_probes import blocked, sampling, seen_tasks
from fleettrace_probes.process_table import ProcessTable
from fleettrace_probes.scope.config import namespace_of
from fleettrace_probes.scope.pods import Pods

_SHORTEST_POLL_MS = 100
_NEW_PODS_MS = 500
_BATCH = 500
"""How many tasks the thread is given at a time, so that a scan does not hold up new tasks."""
_MOST_WAITING = 100_000
_FLUSH_TIMEOUT = 0.5
_FINISH_TIMEOUT = 3.0

_Result = TypeVar("_Result")


class ProcessStatsSource(DataSource):
    name = "linux.process_stats"
    records_arguments: ClassVar[bool] = False
    """Whether to record command lines. They often hold secrets, so no session can set this."""
    host_root: ClassVar[Path] = Path("/")

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        super().__init__(config, writer)
        parsed = DataSourceConfig.FromString(config)
        self._options = parsed.process_stats_config
        self._session_id = parsed.tracing_session_id
        namespace = namespace_of(config)
        self._pods = Pods(namespace, self.host_root) if namespace else None
        self._table = ProcessTable(parsed, arguments=self.records_arguments, pods=self._pods)
        self._thread = ThreadPoolExecutor(1, "proc")
        self._seen: list[seen_tasks.SeenTask] = []
        self._has_seen = asyncio.Event()
        self._skipped = 0
        self._has_scanned = False
        self._describing = asyncio.Lock()
        self._sending = asyncio.Lock()
        self._cleared = asyncio.Event()
        self._subscription = contextlib.ExitStack()

    def clear_incremental_state(self) -> None:
        self._table.forget()
        self._cleared.set()

    async def start(self) -> None:
        if self._options.DISABLE_ON_DEMAND not in self._options.quirks:
            subscription = seen_tasks.seen.subscribed(self._session_id, self._on_seen)
            self._subscription.enter_context(subscription)

    async def record(self) -> None:
        config = DataSourceConfig.FromString(self.config)
        for message in probe_options.unsupported(self.name, config):
            self.report_incomplete(message)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._scan_as_configured())
            group.create_task(self._check_blocked())
            if self._pods:
                group.create_task(self._describe_new_pods(self._pods))
            while await self._has_seen.wait():
                await self._describe_seen()

    async def flush(self) -> None:
        await self._catch_up(_FLUSH_TIMEOUT)

    async def finish(self) -> None:
        try:
            if not await self._catch_up(_FINISH_TIMEOUT, last=True):
                self.report_incomplete("reading /proc fell behind, so some tasks are not described")
            if self._skipped:
                self.report_incomplete(
                    f"{self._skipped} tasks are not described, because reading /proc fell behind"
                )
        finally:
            self._subscription.close()
            self._thread.shutdown(wait=False, cancel_futures=True)

    async def _catch_up(self, timeout: float, *, last: bool = False) -> bool:
        """Describe the tasks that have run until now. Returns False if that takes too long."""
        for tracer in seen_tasks.tracers(self._session_id):
            await tracer.flush()
        try:
            async with asyncio.timeout(timeout):
                await self._describe_seen()
                polls = bool(self._options.proc_stats_poll_ms)
                wants_scan = polls or self._options.scan_all_processes_on_start
                if last and wants_scan and not self._has_scanned:  # The session was that short.
                    await self._scan(counters=polls)
                await self._send()
        except TimeoutError:
            self._has_seen.set()
            return False
        return True

    async def _scan_as_configured(self) -> None:
        if period := self._options.proc_stats_poll_ms:
            async for _ in sampling.periodically(period, _SHORTEST_POLL_MS):
                await self._scan(counters=True)
        while self._options.scan_all_processes_on_start:
            self._cleared.clear()
            await self._scan(counters=False)
            await self._cleared.wait()

    async def _check_blocked(self) -> None:
        async for _ in sampling.periodically(blocked.PERIOD_MS):
            if self._table.has_threads_to_check:
                await self._in_thread(self._table.check_blocked)

    async def _describe_new_pods(self, pods: Pods) -> None:
        """A pod's first processes are left out, because its namespace is known only later."""
        revision = 0
        async for _ in sampling.periodically(_NEW_PODS_MS):
            await self._in_thread(pods.refresh)
            if revision != pods.revision:
                revision = pods.revision
                await self._scan(counters=False)

    async def _scan(self, *, counters: bool) -> None:
        pids = await self._in_thread(self._table.begin_scan)
        for start in range(0, len(pids), _BATCH):
            await self._in_thread(self._table.scan, pids[start : start + _BATCH], counters)
        self._has_scanned = True

    def _on_seen(self, seen: list[seen_tasks.SeenTask]) -> None:
        room = _MOST_WAITING - len(self._seen)
        self._skipped += max(len(seen) - room, 0)
        self._seen += sorted(seen)[:room]
        self._has_seen.set()

    async def _describe_seen(self) -> None:
        async with self._describing:
            self._has_seen.clear()
            while batch := self._seen[:_BATCH]:
                await self._in_thread(self._table.describe_seen, batch)
                del self._seen[: len(batch)]

    async def _in_thread(self, work: Callable[..., _Result], *arguments: object) -> _Result:
        """Run a method of the table, and write the packets that it has made."""
        result = await asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)
        await self._send()
        return result

    async def _send(self) -> None:
        table = self._table
        if new := [table.new_processes.popleft() for _ in range(len(table.new_processes))]:
            seen_tasks.new_processes.publish(self._session_id, new)
        async with self._sending:
            while table.packets:
                if not await self.writer.send(table.packets[0]):
                    table.forget()
                table.packets.popleft()
