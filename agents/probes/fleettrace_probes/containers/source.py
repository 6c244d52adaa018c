"""The k8s.containers data source: follows every container, and writes what has changed."""

import asyncio
import re
from collections import deque
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import ClassVar

from fleettrace.producer import DataSource, SourceError, TraceWriter
from fleettrace_common.linux import machine
from fleettrace_common.traces.messages import DataSourceConfig
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_probes import sampling, seen_tasks
from fleettrace_probes.containers import tracks
from fleettrace_probes.containers.cgroups import Tree
from fleettrace_probes.containers.inventory import Inventory
from fleettrace_probes.containers.names import Links
from fleettrace_probes.scope.config import namespace_of

_DEFAULT_PERIOD_MS = 500
_SHORTEST_PERIOD_MS = 50
_FULL_READ_MS = 5000
"""Each pod is read in full this often, for the changes that come with no event and no CPU time."""
_PODS_A_TURN = 10
"""How many pods are read before yielding to the event loop, so that other sources stay on time."""
_MOST_WAITING = 100_000
_TOLERATED_SHARE = 0.05
_TOLERATED_NS = 500 * 10**6
"""More CPU time without a pod than both of these makes the session Degraded. Some is normal: a pod
that waits for its image has a sandbox, but no name yet.
"""


class ContainersSource(DataSource):
    name = "k8s.containers"
    host_root: ClassVar[Path] = Path("/")
    """The directory under which the node's /sys/fs/cgroup and /var/log/containers are mounted."""

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        super().__init__(config, writer)
        self._parsed = DataSourceConfig.FromString(config)
        self._period_ms = _DEFAULT_PERIOD_MS
        self._packets: deque[bytes] = deque()
        self._sending = asyncio.Lock()
        self._is_recording = False
        self._is_degraded = False
        self._has_dropped = False
        self._inventory = Inventory(
            partial(tracks.of, machine.name(), namespace_of(config)),
            Tree(self.host_root / "sys/fs/cgroup"),
            Links(self.host_root / "var/log/containers"),
            self._add_packets,
            self._on_pids,
        )

    def clear_incremental_state(self) -> None:
        self._inventory.forget()

    async def start(self) -> None:
        options = self._parsed.legacy_config
        if not (period := re.fullmatch(r"(?:poll_ms=(\d{1,9}))?", str(options))):
            raise SourceError(f"legacy_config must be poll_ms=NUMBER, not {options[:50]!r}")
        self._period_ms = max(int(period[1] or _DEFAULT_PERIOD_MS), _SHORTEST_PERIOD_MS)
        self._inventory.begin()
        await self._poll()
        self._is_recording = True

    async def record(self) -> None:
        inventory, session_id = self._inventory, self._parsed.tracing_session_id
        try:
            with seen_tasks.new_processes.subscribed(session_id, inventory.mark):
                async with asyncio.TaskGroup() as group:
                    group.create_task(inventory.watcher.run())
                    group.create_task(self._follow())
                    await asyncio.sleep(self._period_ms / 1000)
                    async for _ in sampling.periodically(self._period_ms):
                        await self._poll()
                        if not self._is_degraded:
                            self._check_share(*inventory.cpu_time())
        except ExceptionGroup as failures:
            self._is_recording = False
            raise failures.exceptions[0] from None

    async def flush(self) -> None:
        await self._send()

    async def finish(self) -> None:
        try:
            if self._is_recording:
                await self._poll(last=True)
                self._report()
        finally:
            await self._inventory.close()

    async def _poll(self, *, last: bool = False) -> None:
        turns = max(_FULL_READ_MS // self._period_ms, 1)
        forked = await self._inventory.find_forks()
        try:
            for count, _ in enumerate(self._inventory.poll(turns, forked, last=last), 1):
                if count % _PODS_A_TURN == 0:
                    await self._send()
                    await asyncio.sleep(0)
        except OSError as error:
            raise SourceError(f"cannot learn the pods' names: {error}") from error
        await self._send()

    async def _follow(self) -> None:
        while True:
            await self._inventory.wait_for_news()
            self._inventory.follow()
            await self._send()

    def _on_pids(self, pids: list[int]) -> None:
        for tracer in seen_tasks.tracers(self._parsed.tracing_session_id):
            tracer.look_up(pids)

    def _add_packets(self, packets: Iterable[bytes]) -> None:
        if len(self._packets) < _MOST_WAITING:
            self._packets.extend(packets)
        else:
            sizes = list(map(len, packets))
            self.writer.lose(Commit.Loss.PRODUCER_FULL, len(sizes), sum(sizes))
            self._has_dropped = True

    async def _send(self) -> None:
        async with self._sending:
            while self._packets:
                self._has_dropped |= not await self.writer.send(self._packets[0])
                self._packets.popleft()
            if self._has_dropped:
                self._has_dropped = False
                self.clear_incremental_state()

    def _report(self) -> None:
        total, without_pod = self._inventory.cpu_time(last=True)
        if total:
            self.note(_share(total, without_pod))
            if trouble := self._inventory.watcher.trouble:
                self.note(f"containers were only polled, because inotify failed: {trouble}")
        if not self._is_degraded:
            self._check_share(total, without_pod)

    def _check_share(self, total: int, without_pod: int) -> None:
        if without_pod > max(_TOLERATED_NS, total * _TOLERATED_SHARE):
            self._is_degraded = True
            trouble = self._inventory.watcher.trouble
            why = (
                f"inotify failed: {trouble}"
                if trouble
                else "containers had no symlink in /var/log/containers, or ended unseen"
            )
            self.report_incomplete(f"{_share(total, without_pod)}, because {why}")


def _share(total: int, without_pod: int) -> str:
    return (
        f"{without_pod / total:.1%} of the pods' CPU time "
        f"({without_pod / 1e9:.2f} s of {total / 1e9:.2f} s) has no pod in the trace"
    )
