"""Following one route: reach its host, tie the clocks together, and lend it every producer."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import logging
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING

from fleettrace import clocks, waiting
from fleettrace.control.routes import Route
from fleettrace.ipc import producer_port, relay_port
from fleettrace.ipc.client import Client, Proxy
from fleettrace.wire import frame_pb2, producer_pb2, relay_pb2
from fleettrace_relay.pods import OWN
from fleettrace_relay.producers import Producer
from fleettrace_relay.replay import Replay
from fleettrace_relay.uplinks import LONGEST_RETRY, Uplink

if TYPE_CHECKING:
    from fleettrace_relay.machines import Machine

log = logging.getLogger(__name__)

_EXCHANGES = 16
_SYNC_BUDGET_NS = 500_000_000
_SYNC_PERIOD = 10.0
_MAX_TRIGGERING = 64


class Host:
    def __init__(self, route: Route, machine: Machine, queue: int) -> None:
        self.route = route
        self.address = route.address
        self._machine = machine
        self._queue = queue
        self._uplink: Uplink | None = None
        self._lending: dict[Producer, asyncio.Task[None]] = {}
        self._replays: set[Replay] = set()
        self._triggering: set[asyncio.Task[None]] = set()
        self._task = waiting.spawn(self._follow())

    @property
    def connected(self) -> bool:
        return self._uplink is not None and not (self._uplink.is_link and self._uplink.link.silence)

    @property
    def backlog(self) -> int:
        return self._uplink.backlog if self._uplink else 0

    def close(self) -> None:
        self._task.cancel()

    def update(self, route: Route) -> None:
        """The same host, whose pods may have changed."""
        self.route = route
        for producer in self._machine.producers:
            self.lend(producer)

    def lend(self, producer: Producer) -> None:
        if not self._may_have(producer):
            if task := self._lending.pop(producer, None):
                task.cancel()
        elif self._uplink and producer not in self._lending:
            self._lending[producer] = waiting.spawn(self._lend(producer, self._uplink))

    def trigger(self, producer: Producer, names: list[str]) -> bool:
        """False if the host cannot be told now. A trigger is no use later."""
        if (
            not self._uplink
            or not self._may_have(producer)
            or len(self._triggering) >= _MAX_TRIGGERING
        ):
            return False
        waiting.spawn(self._trigger(producer, names, self._uplink), among=self._triggering)
        return True

    def _may_have(self, producer: Producer) -> bool:
        pods = self.route.pods
        return pods is None or producer.pod == OWN or producer.pod in pods

    async def _follow(self) -> None:
        while True:
            with contextlib.closing(
                Uplink(self.route, self._machine.identity, self._queue)
            ) as uplink:
                try:
                    await uplink.connect()
                    reason = await self._visit(uplink)
                except OSError as error:
                    reason = error.strerror or str(error) or "it does not answer"
                finally:
                    self._uplink = None
                    while self._lending:
                        self._lending.popitem()[1].cancel()
            log.info("left the host at %s: %s", self.address, reason)
            await asyncio.sleep(LONGEST_RETRY)

    async def _visit(self, uplink: Uplink) -> str:
        """Serve the host until it goes away, and say why it did."""
        client = Client(await uplink.open(), self._machine.identity)
        if port := await client.bind(relay_port.SERVICE):
            port.send("InitRelay", relay_pb2.Introduction(system_info=self._machine.system_info))
            # Before any producer, so that the host can place every packet that it gets.
            await _sync_clocks(port, self._machine, uplink)
        else:
            log.warning(
                "%s lacks --enable-relay-endpoint: this machine's times will not be aligned",
                self.address,
            )
        log.info("connected to the host at %s", self.address)
        self._uplink = uplink
        uplink.link.on_silence = self._endure
        self.update(self.route)
        while not await waiting.any_of(client.channel.closed, timeout=_SYNC_PERIOD):
            # Behind queued chunks, a stock host's ping would measure the queue.
            if port and self.connected and (uplink.is_link or not uplink.backlog):
                with contextlib.suppress(OSError):
                    await _sync_clocks(port, self._machine, uplink)
        return client.channel.close_reason

    def _endure(self, silence: float) -> None:
        for replay in self._replays:
            replay.stop_overdue(silence)

    async def _lend(self, producer: Producer, uplink: Uplink) -> None:
        while not producer.channel.closed.is_set():
            try:
                if self.connected:
                    async with self._stream_for(producer, uplink) as port:
                        await self._replay(producer, port, uplink)
            except OSError as error:
                log.debug("cannot lend %r to %s: %s", producer.name, self.address, error)
            await waiting.any_of(producer.channel.closed, timeout=LONGEST_RETRY)
        del self._lending[producer]

    async def _replay(self, producer: Producer, port: Proxy, uplink: Uplink) -> None:
        if not producer.channel.closed.is_set():
            replay = Replay(producer, port, uplink)
            replay.begin()
            self._replays.add(replay)
            try:
                await port.channel.closed.wait()
            finally:
                self._replays.remove(replay)

    async def _trigger(self, producer: Producer, names: list[str], uplink: Uplink) -> None:
        """On a stream of its own, since `trigger_perfetto` is gone before its replay begins."""
        try:
            async with self._stream_for(producer, uplink) as port:
                port.send("InitializeConnection", producer_pb2.Hello(producer_name=producer.name))
                port.send("ActivateTriggers", producer_pb2.Triggers(names=names))
                await port.call("Sync", frame_pb2.Empty(), frame_pb2.Empty)
        except OSError as error:
            log.warning("the triggers %s did not reach %s: %s", names, self.address, error)

    @contextlib.asynccontextmanager
    async def _stream_for(self, producer: Producer, uplink: Uplink) -> AsyncIterator[Proxy]:
        peer = dataclasses.replace(
            self._machine.identity, pid=producer.peer.pid, uid=producer.peer.uid
        )
        with contextlib.closing(await uplink.open()) as channel:
            yield await Client(channel, peer).require(producer_port.SERVICE)


async def _sync_clocks(port: Proxy, machine: Machine, uplink: Uplink) -> None:
    """Our host pings over the link. A stock one is given several exchanges, and averages them."""
    if uplink.is_link:
        await port.call("MeasureClock", machine.read_clocks(), frame_pb2.Empty)
        return
    deadline = clocks.now() + _SYNC_BUDGET_NS
    for _ in range(_EXCHANGES):
        for phase in (relay_pb2.ClockReading.PING, relay_pb2.ClockReading.UPDATE):
            reading = machine.read_clocks()
            reading.phase = phase
            await port.call("SyncClock", reading, frame_pb2.Empty)
        if clocks.now() > deadline:
            return
