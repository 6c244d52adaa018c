"""The node's containers as its cgroup tree shows them, on v1 or v2 and with either driver."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fleettrace_probes import counters, sampling

# ID for cgroupfs, crio-ID, and cri-containerd-ID.scope or crio-ID.scope for systemd.
_CONTAINER = re.compile(r"(?:(?!crio-conmon-)[a-z-]+-)?([0-9a-f]{64})(?:\.scope)?")
# podUID for cgroupfs, and kubepods-burstable-podUID.slice, with _ for -, for systemd.
_POD = re.compile(r"(?:.*-)?pod([0-9a-f_-]{32,36})(?:\.slice)?")
_DEEPEST = 6


@dataclass(frozen=True)
class Group:
    container_id: str
    pod_uid: str
    path: str
    """Below the root of each hierarchy."""


class Tree:
    def __init__(self, mount: Path) -> None:
        self._v2 = (mount / "cgroup.controllers").exists()
        self._mount = mount

    def groups(self) -> list[Group]:
        return list(self._walk("", None, _DEEPEST))

    def pids(self, group: Group) -> list[int]:
        """As this process's namespace has them. crun keeps them one group further down."""
        top = f"{self._root('cpu')}/{group.path}"
        directories = [top, *(f"{top}/{name}" for name in _subdirectories(top))]
        listed = (sampling.read(f"{it}/cgroup.procs").split() for it in directories)
        return [pid for words in listed for pid in map(int, words) if pid]

    def counters(self, group: Group) -> dict[str, int]:
        """Those that this kernel has. Times are nanoseconds, and all but `memory` only grow."""

        def number(controller: str, file: str) -> int | None:
            text = sampling.read(f"{self._root(controller)}/{group.path}/{file}")
            return int(text) if text else None

        def table(controller: str, file: str) -> dict[bytes, int]:
            words = sampling.read(f"{self._root(controller)}/{group.path}/{file}").split()
            return dict(zip(words[::2], map(int, words[1::2]), strict=False))

        cpu = table("cpu", "cpu.stat")
        values = {"periods": cpu.get(b"nr_periods"), "throttled_periods": cpu.get(b"nr_throttled")}
        if self._v2:
            for name, key in (("cpu_time", b"usage_usec"), ("throttled_time", b"throttled_usec")):
                values[name] = cpu[key] * 1000 if key in cpu else None
            values["memory"] = number("", "memory.current")
            values["oom_kills"] = table("", "memory.events").get(b"oom_kill")
            for resource in ("cpu", "memory", "io"):
                text = sampling.read(f"{self._mount}/{group.path}/{resource}.pressure")
                values[f"{resource}_pressure"] = counters.parse_pressure(text).get("some")
        else:
            values["cpu_time"] = number("cpuacct", "cpuacct.usage")
            values["throttled_time"] = cpu.get(b"throttled_time")
            values["memory"] = number("memory", "memory.usage_in_bytes")
            values["oom_kills"] = table("memory", "memory.oom_control").get(b"oom_kill")
        return {name: value for name, value in values.items() if value is not None}

    def _root(self, controller: str) -> str:
        return str(self._mount) if self._v2 else f"{self._mount}/{controller}"

    def _walk(self, path: str, pod_uid: str | None, depth: int) -> Iterator[Group]:
        for name in _subdirectories(f"{self._root('cpu')}/{path}"):
            below = f"{path}/{name}".lstrip("/")
            if pod_uid:
                if container := _CONTAINER.fullmatch(name):
                    yield Group(container[1], pod_uid, below)
            elif depth and "kube" in below:
                pod = _POD.fullmatch(name)
                yield from self._walk(below, pod[1].replace("_", "-") if pod else None, depth - 1)


def _subdirectories(directory: str) -> list[str]:
    try:
        with os.scandir(directory) as entries:
            return [entry.name for entry in entries if entry.is_dir(follow_symlinks=False)]
    except OSError:
        return []
