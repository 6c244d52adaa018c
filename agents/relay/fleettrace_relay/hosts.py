"""Following one route: reach its host, tie the clocks together, and lend it every producer."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import logging
from collections.abc import AsyncIterator
from typing import TYPE_CHECKING

from fleettrace import clocks, waiting
from fleettrace.ipc import producer_port, relay_port
from fleettrace.ipc.client import Client, Proxy
from fleettrace.wire import frame_pb2, producer_pb2, relay_pb2
from fleettrace_relay.pods import OWN
from fleettrace_relay.producers import Producer
from fleettrace_relay.replay import Replay
from fleettrace_relay.uplinks import Uplink

if TYPE_CHECKING:
    from fleettrace_relay.machines import Machine

log = logging.getLogger(__name__)

_FIRST_RETRY = 0.05
_LONGEST_RETRY = 0.5
_EXCHANGES = 16
_SYNC_BUDGET_NS = 500_000_000
_SYNC_PERIOD = 30.0
_MAX_TRIGGERING = 64


class Host:
    def __init__(self, address: str, pods: frozenset[str] | None, machine: Machine) -> None:
        self.address = address
        self.pods = pods
        self._machine = machine
        self._uplink: Uplink | None = None
        self._lending: set[asyncio.Task[None]] = set()
        self._triggering: set[asyncio.Task[None]] = set()
        self._task = waiting.spawn(self._follow())

    @property
    def connected(self) -> bool:
        return self._uplink is not None

    def close(self) -> None:
        self._task.cancel()

    def lend(self, producer: Producer) -> None:
        if self._uplink and self._may_have(producer):
            waiting.spawn(self._lend(producer, self._uplink), among=self._lending)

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
        return self.pods is None or producer.pod == OWN or producer.pod in self.pods

    async def _follow(self) -> None:
        delay, last_reason = _FIRST_RETRY, ""
        while True:
            try:
                reason = await self._visit()
                delay = _FIRST_RETRY
            except OSError as error:
                reason = error.strerror or str(error) or "it does not answer"
            if reason != last_reason:
                log.info("no host at %s: %s", self.address, reason)
                last_reason = reason
            await asyncio.sleep(delay)
            delay = min(delay * 2, _LONGEST_RETRY)

    async def _visit(self) -> str:
        """Serve the host until it goes away, and say why it did."""
        uplink = await Uplink.dial(self.address)
        try:
            client = Client(await uplink.open(), self._machine.identity)
            if port := await client.bind(relay_port.SERVICE):
                info = self._machine.system_info
                port.send("InitRelay", relay_pb2.Introduction(system_info=info))
                # Before any producer, so that the host can place every packet that it gets.
                await _sync_clocks(port, self._machine)
            else:
                log.warning(
                    "%s lacks --enable-relay-endpoint: this machine's times will not be aligned",
                    self.address,
                )
            log.info("connected to the host at %s", self.address)
            self._uplink = uplink
            for producer in self._machine.producers:
                self.lend(producer)
            while not await waiting.any_of(client.channel.closed, timeout=_SYNC_PERIOD):
                # Behind queued chunks, a ping would measure the queue.
                if port and not client.channel.backlog:
                    with contextlib.suppress(TimeoutError):
                        await _sync_clocks(port, self._machine)
            return client.channel.close_reason
        finally:
            self._uplink = None
            for task in self._lending:
                task.cancel()
            uplink.close()

    async def _lend(self, producer: Producer, uplink: Uplink) -> None:
        while not producer.channel.closed.is_set():
            try:
                async with self._stream_for(producer, uplink) as port:
                    if not producer.channel.closed.is_set():
                        Replay(producer, port, uplink).begin()
                        await port.channel.closed.wait()
            except OSError as error:
                log.debug("cannot lend %r to %s: %s", producer.name, self.address, error)
            await waiting.any_of(producer.channel.closed, timeout=_LONGEST_RETRY)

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


async def _sync_clocks(port: Proxy, machine: Machine) -> None:
    """Several exchanges back to back. Our host keeps the quickest; a stock one averages them."""
    deadline = clocks.now() + _SYNC_BUDGET_NS
    for _ in range(_EXCHANGES):
        for phase in (relay_pb2.ClockReading.PING, relay_pb2.ClockReading.UPDATE):
            reading = machine.read_clocks()
            reading.phase = phase
            await port.call("SyncClock", reading, frame_pb2.Empty)
        if clocks.now() > deadline:
            return
