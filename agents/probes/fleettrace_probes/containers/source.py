"""The data source: look at every container on a beat, and write what has changed."""

import asyncio
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from fleettrace import clocks, machine
from fleettrace.messages import DataSourceConfig, TracePacket
from fleettrace.producer import DataSource, SourceError, TraceWriter
from fleettrace_probes import sampling
from fleettrace_probes.containers import names
from fleettrace_probes.containers.cgroups import Group, Tree
from fleettrace_probes.containers.tracks import Tracks

_DEFAULT_PERIOD_MS = 500
_SHORTEST_PERIOD_MS = 50
_SANDBOX_AGE_NS = 2 * 10**9
"""A group with no name of its own for this long is a sandbox, and no starting container."""


@dataclass
class _Seen:
    since: int
    pids: set[int] = field(default_factory=set)
    values: dict[str, float] = field(default_factory=dict)
    read_at: int = 0


class ContainersSource(DataSource):
    name = "k8s.containers"
    host_root: ClassVar[Path] = Path("/")
    """Where the node's /sys/fs/cgroup and /var/log/containers are."""

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        super().__init__(config, writer)
        self._tree = Tree(self.host_root / "sys/fs/cgroup")
        self._tracks = Tracks(machine.name())
        self._seen: dict[Group, _Seen] = {}
        self._began = False

    def clear_incremental_state(self) -> None:
        self._tracks.forget()
        self._seen = {group: _Seen(seen.since) for group, seen in self._seen.items()}

    async def record(self) -> None:
        options = DataSourceConfig.FromString(self.config).legacy_config
        if not (period := re.fullmatch(r"(?:poll_ms=(\d{1,9}))?", str(options))):
            raise SourceError(f"legacy_config must be poll_ms=NUMBER, not {options[:50]!r}")
        async for _ in sampling.beats(int(period[1] or _DEFAULT_PERIOD_MS), _SHORTEST_PERIOD_MS):
            await self._look()

    async def finish(self) -> None:
        if self._began:
            await self._look()

    async def _look(self) -> None:
        groups = self._tree.groups()
        try:
            named = names.of(groups, self.host_root / "var/log/containers") if groups else {}
        except OSError as error:
            self._began = False
            raise SourceError(f"cannot learn the pods' names: {error}") from error
        now = clocks.now()
        since = now if self._began else now - _SANDBOX_AGE_NS
        self._began = True
        self._seen = {group: self._seen.get(group) or _Seen(since) for group in groups}
        for group, name in named.items():
            seen = self._seen[group]
            if name.container == names.SANDBOX and now - seen.since < _SANDBOX_AGE_NS:
                continue
            for packet in self._changes(group, name, seen):
                if not await self.writer.send(packet.SerializeToString()):
                    self.clear_incremental_state()
            await asyncio.sleep(0)

    def _changes(self, group: Group, name: names.Name, seen: _Seen) -> Iterator[TracePacket]:
        pids = set(self._tree.pids(group))
        for pid in sorted(pids - seen.pids):
            yield from self._tracks.membership(pid, group, name)
        seen.pids = pids
        if name.container == names.SANDBOX:
            return
        now = clocks.now()
        values: dict[str, float] = dict(self._tree.counters(group))
        if "cpu_time" in values and "cpu_time" in seen.values:
            values["cpu"] = round(
                (values["cpu_time"] - seen.values["cpu_time"]) / (now - seen.read_at), 3
            )
        for kind, value in values.items():
            if seen.values.get(kind) != value:
                yield from self._tracks.counter(group, name, kind, value)
        seen.values, seen.read_at = values, now
