"""The machines that the host knows, and how their clocks stand to its own."""

import hashlib
import weakref
from dataclasses import dataclass
from typing import NamedTuple

from fleettrace.clocks import BOOTTIME, Snapshot
from fleettrace.ipc.server import Peer

HOST_ID = 0
_STALE_NS = 20 * 10**9


class Reading(NamedTuple):
    """A relay's clocks as it sent a message, and the host's as that arrived."""

    remote: Snapshot
    host: Snapshot


class Exchange(NamedTuple):
    """Two readings with one reply between them. Offsets are remote minus host, in nanoseconds."""

    ping: Reading
    update: Reading

    @property
    def offset(self) -> int:
        """What Trace Processor will make of it: the mean of the two round trips' midpoints."""
        remote1, host1, remote2, host2 = self._times()
        return ((remote1 + remote2) // 2 - host1 + remote2 - (host1 + host2) // 2) // 2

    @property
    def error(self) -> int:
        """How far off that can be, given only that no message arrived before it was sent."""
        remote1, host1, remote2, host2 = self._times()
        lowest, highest = max(remote1 - host1, remote2 - host2), remote2 - host1
        return max(abs(self.offset - lowest), abs(highest - self.offset))

    def _times(self) -> tuple[int, int, int, int]:
        (remote1, host1), (remote2, host2) = self
        return remote1[BOOTTIME], host1[BOOTTIME], remote2[BOOTTIME], host2[BOOTTIME]


@dataclass(eq=False)
class Machine:
    id: int
    name: str
    system_info: bytes = b""
    exchange: Exchange | None = None
    """The least delayed recent one. Trace Processor averages all it is given, so it gets one."""

    def consider(self, exchange: Exchange) -> None:
        best = self.exchange
        if (
            best is None
            or exchange.error <= best.error
            or exchange.ping.host[BOOTTIME] - best.ping.host[BOOTTIME] > _STALE_NS
        ):
            self.exchange = exchange


class Machines:
    """A machine is remembered for as long as a connection or a session refers to it."""

    def __init__(self, host_name: str) -> None:
        self.host = Machine(HOST_ID, host_name)
        self._by_hint: weakref.WeakValueDictionary[str, Machine] = weakref.WeakValueDictionary()
        self._by_id: weakref.WeakValueDictionary[int, Machine] = weakref.WeakValueDictionary()

    def of(self, peer: Peer) -> Machine:
        if not peer.machine_hint:
            return self.host
        machine = self._by_hint.get(peer.machine_hint)
        if machine is None:
            machine = Machine(self._free_id(peer.machine_hint), peer.machine_name)
            self._by_hint[peer.machine_hint] = self._by_id[machine.id] = machine
        return machine

    def _free_id(self, hint: str) -> int:
        """From the hint, so that a machine has the same id in every trace of one boot."""
        digest = hint.encode()
        while True:
            digest = hashlib.sha256(digest).digest()
            machine_id = int.from_bytes(digest[:4]) >> 1
            if machine_id != HOST_ID and machine_id not in self._by_id:
                return machine_id
