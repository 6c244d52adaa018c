"""A machine's TCP retransmits, and the evidence of whose they are.

The kernel retransmits from a timer or an interrupt, so the running task says nothing. What does is
the task that connected the socket, or the source address.
"""

import functools
import ipaddress
from collections import Counter
from dataclasses import dataclass, field

from fleettrace_analysis.survey.growth import Budget, Growth

TIMEOUT = 200_000_000
"""Linux's shortest retransmission timeout. A socket's retransmits within it are one stall."""
FIRST_TIMEOUT = 10**9
"""That of a connection's first segment, when nothing is known about the path."""

_MOST_SOCKETS = 20_000
_MOST_SENDERS = 1000
_MOST_PEERS = 100
_TASKS_AN_ADDRESS = 16
_COUNTED_TOGETHER = 100_000_000

Task = tuple[int, int]
"""A tid, and a time at which it ran."""


@dataclass
class Retransmits:
    stalls: Growth
    counts: Growth
    count: int = 0
    sockets: int = 0
    peers: Counter[tuple[str, int]] = field(default_factory=Counter)


class Tcp:
    def __init__(self, budget: Budget) -> None:
        self.packets_sent = 0
        self.by_sender: dict[tuple[str, Task | None], Retransmits] = {}
        """By source address and, if it is known, the task that connected the socket."""
        self.users: dict[str, dict[int, int]] = {}
        """For each source address, some tids that connected from it, each with a time."""
        self.opened: Counter[str] = Counter()
        """How many connections were made or accepted at each address."""
        self._budget = budget
        self._connected: dict[int, tuple[int, Task]] = {}
        self._stalled_at: dict[int, int] = {}

    @property
    def records(self) -> int:
        """How many things it remembers."""
        sockets = 3 * len(self._connected) + len(self._stalled_at)
        return sockets + 20 * (len(self.by_sender) + len(self.users)) + len(self.opened)

    def add_connection(self, source: int) -> None:
        if (address := show_address(source)) in self.opened or len(self.opened) < _MOST_SENDERS:
            self.opened[address] += 1

    def add_connect(self, tid: int, time: int, socket: int, source: int) -> None:
        self.add_connection(source)
        self._stalled_at.pop(socket, None)
        if len(self._connected) >= _MOST_SOCKETS:
            self._connected.clear()
        if (address := show_address(source)) in self.users or len(self.users) < _MOST_SENDERS:
            users = self.users.setdefault(address, {})
            if len(users) < _TASKS_AN_ADDRESS:
                users.setdefault(tid, time)
            time = users.get(tid, time)
        self._connected[socket] = (source, (tid, time))

    def add_retransmit(
        self, time: int, socket: int, source: int, peer: int, port: int, is_syn: bool
    ) -> None:
        address, task = self._connected.get(socket, (source, None))
        key = (show_address(source), task if address == source else None)
        if key not in self.by_sender:
            if len(self.by_sender) >= _MOST_SENDERS:
                key = ("", None)
            counts = Growth(self._budget, shortest=_COUNTED_TOGETHER)
            self.by_sender.setdefault(key, Retransmits(Growth(self._budget), counts))
        found = self.by_sender[key]
        found.count += 1
        found.counts.add(time - 1, time, 1)
        if (to := (show_address(peer), port)) in found.peers or len(found.peers) < _MOST_PEERS:
            found.peers[to] += 1
        if len(self._stalled_at) >= _MOST_SOCKETS:
            self._stalled_at.clear()
        before = self._stalled_at.get(socket)
        found.sockets += before is None
        if before is None or abs(time - before) >= TIMEOUT:
            self._stalled_at[socket] = time
            length = max(FIRST_TIMEOUT, time - (before or time)) if is_syn else TIMEOUT
            found.stalls.add(time - length, time, length)


@functools.lru_cache(1024)
def show_address(address: int) -> str:
    """Perfetto keeps an IPv4 address as its four bytes, and has no field for an IPv6 address."""
    return (
        str(ipaddress.IPv4Address((address & 0xFFFFFFFF).to_bytes(4, "little"))) if address else ""
    )
