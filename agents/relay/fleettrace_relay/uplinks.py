"""The way to one host: a link if it offers one, and else a plain connection for each stream."""

import asyncio
import itertools
import logging
import time

from fleettrace import waiting
from fleettrace.control.routes import Route
from fleettrace.ipc import link_port, sockets, tls
from fleettrace.ipc.channels import MAX_BACKLOG, Channel, SocketChannel
from fleettrace.ipc.link import Link
from fleettrace.ipc.link_port import Outcome
from fleettrace.ipc.server import Peer
from fleettrace.shm import memory
from fleettrace_relay import metrics

log = logging.getLogger(__name__)

DEFAULT_QUEUE = 32 << 20
QUIET_RESERVE = 8 << 20
"""Beyond the queue, for producers that did little to fill it."""

_FIRST_RETRY = 0.05
LONGEST_RETRY = 0.4
_LONGEST_REFUSAL = 10.0
"""A port that stays closed for so long has no host behind it any more."""

_numbers = itertools.count(1)


class Uplink:
    def __init__(self, route: Route, identity: Peer, queue: int) -> None:
        self.number = next(_numbers)
        self.queue = queue
        """A busy producer's chunks are dropped while more than this waits for the host."""
        self.link = Link()
        # One commit can add a producer's whole memory, and other messages are never dropped.
        self.link.max_backlog = queue + QUIET_RESERVE + memory.MAX_SIZE + MAX_BACKLOG
        self._route = route
        self._offer = link_port.Offer(self.link, identity)
        self._context = route.credentials.context(server=False) if route.credentials else None
        self._carriers: set[SocketChannel] = set()
        self._resuming: asyncio.Task[None] | None = None

    @property
    def is_link(self) -> bool:
        return self.link.connections > 0

    @property
    def backlog(self) -> int:
        return sum(it.backlog for it in self._carriers) if self._carriers else self.link.backlog

    async def connect(self) -> None:
        """For as long as it takes."""
        if await self._reach() is Outcome.ATTACHED:
            self._resuming = waiting.spawn(self._resume())

    async def open(self) -> Channel:
        if self.is_link:
            return self.link.open()
        carrier = await self._dial()
        carrier.max_backlog = self.link.max_backlog
        self._carriers.add(carrier)
        carrier.when_closed(self._carriers.discard)
        return carrier

    def close(self) -> None:
        if self._resuming:
            self._resuming.cancel()
        if self.link.silence and self.link.backlog:
            log.warning("%s never acknowledged %d bytes", self._route.address, self.link.backlog)
        self.link.close("the relay has left")
        for carrier in list(self._carriers):
            carrier.close()

    async def _resume(self) -> None:
        link = self.link
        while await link.cut.wait() and not link.closed.is_set():
            log.warning("the link to %s is cut", self._route.address)
            metrics.CUTS.inc()
            if await self._reach() is Outcome.ATTACHED:
                log.info("the link to %s has resumed", self._route.address)
            else:
                link.close("the host that had the link is gone")

    async def _reach(self) -> Outcome:
        delay, last_reason, refused_since = _FIRST_RETRY, "", time.monotonic()
        while not self.link.closed.is_set():
            try:
                return await self._offer.make(await self._dial())
            except OSError as error:
                if not isinstance(error, ConnectionRefusedError):
                    refused_since = time.monotonic()
                elif self.is_link and time.monotonic() - refused_since > _LONGEST_REFUSAL:
                    break
                if (reason := error.strerror or str(error) or "it does not answer") != last_reason:
                    log.info("no host at %s: %s", self._route.address, reason)
                    last_reason = reason
            await asyncio.sleep(delay)
            delay = min(delay * 2, LONGEST_RETRY)
        return Outcome.FORGOTTEN

    async def _dial(self) -> SocketChannel:
        sock = await sockets.dial(self._route.address)
        if self._context:
            return await tls.secure(sock, self._context, tls.host_name(self._route.id))
        return SocketChannel(sock)
