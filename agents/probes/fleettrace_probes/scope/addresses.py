"""Finds the addresses that only the namespace's pods have.

The kernel handles most packets in interrupts, so only an address says whose connection it is.
"""

import ipaddress
import re
import socket
from typing import NamedTuple

from fleettrace_probes import processes, sampling
from fleettrace_probes.scope.pods import Owner, Pods

_LOCAL = re.compile(rb"-- ([\d.]+)\n(?: +/\d+ [^\n]*\n)*? +/32 host LOCAL")
_MAPPED = bytes(10) + b"\xff\xff"
_POD_DEVICE = b"eth0"


class _Network(NamedTuple):
    pid: int
    id: int
    addresses: frozenset[bytes]


class Addresses:
    def __init__(self, pods: Pods) -> None:
        self.own: set[bytes] = set()
        """Each has the 16 bytes of an IPv6 address, or of an IPv4 address mapped into one."""
        self._pods = pods
        self._node = _Network(1, processes.network_of(1), read("/proc/1/net", of_pod=False))
        self._networks: dict[Owner, _Network] = {}

    def update(self) -> None:
        """A pod's address soon goes to another. And a pod may give itself one that is another's."""
        found = {it: self._network(it) for it in self._pods.owners() if it.oldest}
        networks = self._networks = {owner: it for owner, it in found.items() if it}
        self.own.clear()
        self.own.update(*(it.addresses for owner, it in networks.items() if owner.is_own))
        others = (it.addresses for owner, it in networks.items() if not owner.is_own)
        self.own.difference_update(self._node.addresses, *others)

    def _network(self, pod: Owner) -> _Network | None:
        """Ask the oldest process, which is the sandbox's. A later one may have made a network."""
        if (known := self._networks.get(pod)) and processes.network_of(known.pid) == known.id:
            return known
        while pod.oldest:
            started_by, pid = pod.oldest[0]
            network, process = processes.network_of(pid), processes.Process.read(pid)
            if process and process.started_by == started_by and network not in (0, self._node.id):
                return _Network(pid, network, read(f"/proc/{pid}/net", of_pod=True))
            del pod.oldest[0]
        return None


def read(directory: str, *, of_pod: bool) -> frozenset[bytes]:
    """Leave out what many pods can have: the loopback's, the link's, and those of inner bridges."""
    routes = map(
        bytes.split, sampling.read(f"{directory}/route").splitlines()[1:] if of_pod else ()
    )
    inner = [(_number(it[1]), _number(it[7])) for it in routes if it[0] != _POD_DEVICE]
    local = _LOCAL.findall(sampling.read(f"{directory}/fib_trie"))
    of_v4 = (ipaddress.IPv4Address(it.decode()) for it in local)
    found: list[ipaddress.IPv4Address | ipaddress.IPv6Address] = [
        it for it in of_v4 if not any(mask and int(it) & mask == first for first, mask in inner)
    ]
    for words in map(bytes.split, sampling.read(f"{directory}/if_inet6").splitlines()):
        if words[-1] == _POD_DEVICE or not of_pod:
            found.append(ipaddress.IPv6Address(int(words[0], 16)))
    unique = (it.packed for it in found if not (it.is_loopback or it.is_link_local))
    return frozenset(it if len(it) == 16 else _MAPPED + it for it in unique)


def _number(written: bytes) -> int:
    """The kernel prints an address's four bytes as a number of this machine's byte order."""
    return socket.ntohl(int(written, 16))
