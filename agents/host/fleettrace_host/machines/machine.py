"""The machines that the host knows, each with its id and its newest clock measurement."""

import hashlib
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field

from fleettrace_common.ipc.producer_port import Quota
from fleettrace_common.ipc.relay_port import RelayPort
from fleettrace_common.ipc.server import Peer
from fleettrace_common.timing.clocks import Sync

HOST_ID = 0


@dataclass(eq=False)
class Machine:
    id: int
    name: str
    system_info: bytes = b""
    sync: Sync | None = None
    """The newest measurement of this machine's clocks against the host's."""
    relay: RelayPort | None = None
    keeps: bool = False
    """Whether its relay keeps the session's data in a history, and sends it only when asked."""
    on_sync: Callable[[Sync], None] | None = None
    quota: Quota = field(default_factory=Quota)


class Machines:
    """A machine is remembered for as long as a connection or a session refers to it."""

    def __init__(self, host_name: str) -> None:
        self.host = Machine(HOST_ID, host_name)
        self._stride, self._remainder = 1, 0
        self._by_hint: weakref.WeakValueDictionary[tuple[str, str], Machine] = (
            weakref.WeakValueDictionary()
        )
        self._by_id: weakref.WeakValueDictionary[int, Machine] = weakref.WeakValueDictionary()

    def share_ids(self, number: int, count: int) -> None:
        """As one of `count` hosts, give out only the ids that none of the others does."""
        self._stride, self._remainder = count, number % count

    def of(self, peer: Peer) -> Machine:
        if not peer.machine_hint:
            return self.host
        # The key includes the name, which a certificate proves, so no node can pose as another.
        key = (peer.machine_hint, peer.machine_name)
        machine = self._by_hint.get(key)
        if machine is None:
            machine = Machine(self._free_id(peer.machine_hint), peer.machine_name)
            self._by_hint[key] = self._by_id[machine.id] = machine
        return machine

    def with_relay(self) -> list[Machine]:
        return [it for it in self._by_id.values() if it.relay]

    def _free_id(self, hint: str) -> int:
        """Derive an id from the hint, so that a machine has one id in every trace of one boot."""
        digest = hint.encode()
        while True:
            digest = hashlib.sha256(digest).digest()
            machine_id = int.from_bytes(digest[:4]) >> 1
            is_ours = machine_id % self._stride == self._remainder
            if is_ours and machine_id != HOST_ID and machine_id not in self._by_id:
                return machine_id
