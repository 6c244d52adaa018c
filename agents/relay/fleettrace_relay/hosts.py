"""Following one route: reach its host, tie the clocks together, and lend it every producer."""

import asyncio
import contextlib
import dataclasses
import logging
import os
from collections.abc import Collection

from fleettrace import clocks, machine, waiting
from fleettrace.ipc import producer_port
from fleettrace.ipc.client import Client, Proxy
from fleettrace.ipc.server import Peer
from fleettrace.wire import frame_pb2, relay_pb2
from fleettrace_relay.producers import Producer
from fleettrace_relay.replay import Replay
from fleettrace_relay.uplinks import Uplink

log = logging.getLogger(__name__)

_FIRST_RETRY = 0.05
_LONGEST_RETRY = 0.5
_EXCHANGES = 16
_SYNC_BUDGET_NS = 500_000_000
_SYNC_PERIOD = 30.0


class Host:
    def __init__(self, address: str, producers: Collection[Producer]) -> None:
        """`producers` is the relay's own collection, and changes as they come and go."""
        self.address = address
        self._producers = producers
        self._identity = Peer(os.getpid(), os.geteuid(), machine.id_hint(), machine.name())
        self._uplink: Uplink | None = None
        self._lending: set[asyncio.Task[None]] = set()
        self._task = waiting.spawn(self._follow())

    @property
    def connected(self) -> bool:
        return self._uplink is not None

    def close(self) -> None:
        self._task.cancel()

    def lend(self, producer: Producer) -> None:
        if self._uplink:
            task = waiting.spawn(self._lend(producer, self._uplink))
            self._lending.add(task)
            task.add_done_callback(self._lending.discard)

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
            client = Client(await uplink.open(), self._identity)
            if port := await client.bind("RelayPort"):
                info = machine.system_info(self._identity.machine_name)
                port.send("InitRelay", relay_pb2.Introduction(system_info=info))
                # Before any producer, so that the host can place every packet that it gets.
                await _sync_clocks(port)
            else:
                log.warning(
                    "%s lacks --enable-relay-endpoint: this machine's times will not be aligned",
                    self.address,
                )
            log.info("connected to the host at %s", self.address)
            self._uplink = uplink
            for producer in self._producers:
                self.lend(producer)
            while not await waiting.any_of(client.channel.closed, timeout=_SYNC_PERIOD):
                # Behind queued chunks, a ping would measure the queue.
                if port and not client.channel.backlog:
                    with contextlib.suppress(TimeoutError):
                        await _sync_clocks(port)
            return client.channel.close_reason
        finally:
            self._uplink = None
            for task in self._lending:
                task.cancel()
            uplink.close()

    async def _lend(self, producer: Producer, uplink: Uplink) -> None:
        peer = dataclasses.replace(self._identity, pid=producer.peer.pid, uid=producer.peer.uid)
        while not producer.channel.closed.is_set():
            channel = None
            try:
                channel = await uplink.open()
                port = await Client(channel, peer).require(producer_port.SERVICE)
                if not producer.channel.closed.is_set():
                    Replay(producer, port, uplink).begin()
                    await channel.closed.wait()
            except OSError as error:
                log.debug("cannot lend %r to %s: %s", producer.name, self.address, error)
            finally:
                if channel:
                    channel.close()
            await waiting.any_of(producer.channel.closed, timeout=_LONGEST_RETRY)


async def _sync_clocks(port: Proxy) -> None:
    """Several exchanges back to back. Our host keeps the quickest; a stock one averages them."""
    deadline = clocks.now() + _SYNC_BUDGET_NS
    for _ in range(_EXCHANGES):
        for phase in (relay_pb2.ClockReading.PING, relay_pb2.ClockReading.UPDATE):
            reading = relay_pb2.ClockReading(phase=phase)
            for clock_id, timestamp in clocks.snapshot().items():
                reading.clocks.add(clock_id=clock_id, timestamp=timestamp)
            await port.call("SyncClock", reading, frame_pb2.Empty)
        if clocks.now() > deadline:
            return
