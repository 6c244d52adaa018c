"""Finds the addresses of the namespace's pods.

The kernel handles most packets in interrupts, so only an address says whose connection it is.
"""

import ipaddress
import re
from typing import NamedTuple

from fleettrace_probes import processes, sampling
from fleettrace_probes.scope.pods import Owner, Pods

_LOCAL = re.compile(rb"-- ([\d.]+)\n(?: +/\d+ [^\n]*\n)*? +/32 host LOCAL")
_MAPPED = bytes(10) + b"\xff\xff"


class _Network(NamedTuple):
    pid: int
    id: int
    addresses: frozenset[bytes]


class Addresses:
    def __init__(self, pods: Pods) -> None:
        self.own: set[bytes] = set()
        """Each has the 16 bytes of an IPv6 address, or of an IPv4 address mapped into one."""
        self._pods = pods
        self._of_node = processes.network_of(1)
        self._networks: dict[Owner, _Network] = {}

    def update(self) -> None:
        """A pod's address goes to another pod soon after its processes have ended."""
        found = {it: self._network(it) for it in self._pods.own.values() if it.oldest}
        self._networks = {owner: it for owner, it in found.items() if it}
        self.own.clear()
        self.own.update(*(it.addresses for it in self._networks.values()))

    def _network(self, pod: Owner) -> _Network | None:
        """Ask the oldest process, which is the sandbox's. A later one may have made a network."""
        if (known := self._networks.get(pod)) and processes.network_of(known.pid) == known.id:
            return known
        while pod.oldest:
            started_by, pid = pod.oldest[0]
            network, process = processes.network_of(pid), processes.Process.read(pid)
            if process and process.started_by == started_by and network not in (0, self._of_node):
                return _Network(pid, network, _read(pid))
            del pod.oldest[0]
        return None


def _read(pid: int) -> frozenset[bytes]:
    """Addresses of the loopback and of the link are left out, since every pod can have them."""
    of_v4 = _LOCAL.findall(sampling.read(f"/proc/{pid}/net/fib_trie"))
    of_v6 = (it[:32] for it in sampling.read(f"/proc/{pid}/net/if_inet6").splitlines())
    found = [ipaddress.ip_address(it.decode()) for it in of_v4]
    found += (ipaddress.IPv6Address(int(it, 16)) for it in of_v6)
    unique = (it.packed for it in found if not (it.is_loopback or it.is_link_local))
    return frozenset(it if len(it) == 16 else _MAPPED + it for it in unique)
