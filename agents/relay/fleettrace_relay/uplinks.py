"""The way to one host: a link if it offers one, and else a plain connection for each stream."""

import itertools
from typing import Self

from fleettrace.ipc import link, sockets
from fleettrace.ipc.channels import MAX_BACKLOG, Channel, SocketChannel
from fleettrace.shm import memory

MAX_QUEUED = 32 << 20
"""A busy producer's chunks are dropped while more than this waits for one host."""

QUIET_RESERVE = 8 << 20
"""Beyond that, for producers that did little to fill the queue."""

_HARD_LIMIT = MAX_QUEUED + QUIET_RESERVE + memory.MAX_SIZE + MAX_BACKLOG
"""One commit can add a producer's whole memory, and other messages are never dropped."""

_numbers = itertools.count(1)


class Uplink:
    def __init__(self, address: str, shared: link.Link | None) -> None:
        self.number = next(_numbers)
        self._address = address
        self._link = shared
        self._carriers: set[SocketChannel] = set()
        if shared:
            self._keep(shared.carrier)

    @classmethod
    async def dial(cls, address: str) -> Self:
        carrier = await sockets.connect(address)
        shared = None
        try:
            shared = await link.offer(carrier)
        finally:
            if shared is None:
                carrier.close()
        return cls(address, shared)

    @property
    def is_link(self) -> bool:
        return self._link is not None

    @property
    def backlog(self) -> int:
        return sum(carrier.backlog for carrier in self._carriers)

    async def open(self) -> Channel:
        if self._link:
            return self._link.open()
        return self._keep(await sockets.connect(self._address))

    def close(self) -> None:
        for carrier in list(self._carriers):
            carrier.close()

    def _keep(self, carrier: SocketChannel) -> SocketChannel:
        carrier.max_backlog = _HARD_LIMIT
        self._carriers.add(carrier)
        carrier.when_closed(self._carriers.discard)
        return carrier
