"""Says whose a process is: the namespace's, another pod's, the node's or the kernel's.

A pod's namespace is known only once the kubelet has made a symlink for one of its containers. Until
then, the pod counts as another namespace's.
"""

import contextlib
import itertools
import time
from dataclasses import dataclass, field
from pathlib import Path

from fleettrace_common.linux import cgroups
from fleettrace_common.sources import scoping
from fleettrace_probes import sampling
from fleettrace_probes.containers.names import Links
from fleettrace_probes.processes import Process

_WHILE_UNNAMED, _OTHERWISE = 0.05, 2.0
"""The seconds between two listings of the symlinks."""
_MOST_PODS = 2000
_MOST_PROCESSES = 16


@dataclass(eq=False, slots=True)
class Owner:
    alias: bytes
    """The name that its tasks get. It is empty if they keep their own."""
    is_pod: bool = False
    oldest: list[tuple[int, int]] = field(default_factory=list)
    """The start time and the pid of a pod's first processes."""

    @property
    def is_own(self) -> bool:
        return self.is_pod and not self.alias


KERNEL = Owner(b"")
NODE = Owner(scoping.NODE_PROGRAMS.encode())
UNPLACED = Owner(scoping.UNPLACED.encode())


class Pods:
    def __init__(self, namespace: str, host_root: Path) -> None:
        self.own: dict[str, Owner] = {}
        """The namespace's pods, by their uids."""
        self.revision = 0
        """It grows when a pod turns out to be the namespace's, after its tasks were hidden."""
        self._namespace = namespace
        self._links = Links(host_root / "var/log/containers")
        self._listed_at = -_OTHERWISE
        self._others: dict[str, Owner] = {}
        self._numbers = itertools.count(1)
        self._own_cgroups = sampling.read("/proc/self/cgroup").decode(errors="replace")

    def owner_of(self, process: Process) -> Owner:
        if process.is_kernel_thread:
            return KERNEL
        if not (listing := sampling.read(f"{process.directory}/cgroup")):
            return UNPLACED
        if not (uid := cgroups.of_cgroups(listing.decode(errors="replace"), self._own_cgroups)):
            return NODE
        owner = self.own.get(uid) or self._others.get(uid) or self._add(uid)
        if (entry := (process.started_by, process.pid)) not in owner.oldest:
            owner.oldest = sorted([*owner.oldest, entry])[:_MOST_PROCESSES]
        return owner

    def shows(self, process: Process) -> bool:
        return not self.owner_of(process).alias

    def refresh(self) -> None:
        """Learn the namespaces of new pods."""
        unnamed = self._others.keys() - self._links.by_pod.keys() - {cgroups.OWN}
        if time.monotonic() - self._listed_at < (_WHILE_UNNAMED if unnamed else _OTHERWISE):
            return
        self._list()
        for uid in filter(self._is_own, list(self._others)):
            self.own[uid] = self._others.pop(uid)
            self.own[uid].alias = b""
            self.revision += 1
        for uid in self.own.keys() - self._links.by_pod.keys():
            del self.own[uid]

    def _add(self, uid: str) -> Owner:
        if uid not in self._links.by_pod:
            self._list()
        if self._is_own(uid):
            return self.own.setdefault(uid, Owner(b"", is_pod=True))
        if len(self._others) >= _MOST_PODS:
            self._others = {
                key: it for key, it in self._others.items() if key in self._links.by_pod
            }
        alias = scoping.other_pod(next(self._numbers)).encode()
        return self._others.setdefault(uid, Owner(alias, is_pod=True))

    def _is_own(self, uid: str) -> bool:
        return {it.name.namespace for it in self._links.by_pod.get(uid, ())} == {self._namespace}

    def _list(self) -> None:
        self._listed_at = time.monotonic()
        with contextlib.suppress(OSError):  # k8s.containers reports it.
            self._links.refresh()
