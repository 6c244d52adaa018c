"""One host, as the relay sees it.

The relay connects to the host that a route names, measures the clocks with it, and starts a
forwarder for each producer that the host may record.
"""

import asyncio
import contextlib
import dataclasses
import logging
import math
from collections.abc import AsyncIterator
from typing import Protocol

from fleettrace_common.control.routes import Route
from fleettrace_common.ipc import history, producer_port, relay_port
from fleettrace_common.ipc.client import Client, Proxy
from fleettrace_common.ipc.server import Peer
from fleettrace_common.linux import cgroups
from fleettrace_common.runtime import waiting
from fleettrace_common.timing import clock_changes, clocks
from fleettrace_common.wire import frame_pb2, history_pb2, producer_pb2, relay_pb2
from fleettrace_relay.dialer import LONGEST_RETRY, Dialer
from fleettrace_relay.forwarder import Forwarder
from fleettrace_relay.keeper import Keeper
from fleettrace_relay.producer_port import Producer

log = logging.getLogger(__name__)

_EXCHANGES = 16
_SYNC_BUDGET_NS = 500_000_000
_SYNC_PERIOD = 10.0
_MAX_TRIGGER_TASKS = 64
_RETRY_AFTER_END = 10.0
"""A session's host that has left seldom returns, and thousands of relays would keep dialling it."""


class RelayedMachine(Protocol):
    """What a host is told about the machine that records. `machine.Machine` implements it."""

    identity: Peer
    system_info: relay_pb2.SystemInfo
    producers: set[Producer]

    def read_clocks(self) -> relay_pb2.ClockReading: ...

    @property
    def can_keep(self) -> bool: ...

    def keep(self, route_id: str, terms: history_pb2.HistoryTerms | None) -> Keeper | None: ...


class Host:
    def __init__(self, route: Route, machine: RelayedMachine, queue: int) -> None:
        self.route = route
        self.address = route.address
        self._machine = machine
        self._queue = queue
        self._dialer: Dialer | None = None
        self._keeper: Keeper | None = None
        self._forwarding: dict[Producer, asyncio.Task[None]] = {}
        self._forwarders: set[Forwarder] = set()
        self._ports: dict[Producer, Proxy] = {}
        self._next_port = asyncio.Event()
        """Is set, and replaced, when `_ports` gains an entry."""
        self._trigger_tasks: set[asyncio.Task[None]] = set()
        self._clock_changes = 0
        self._measurement_wanted = asyncio.Event()
        self._task = waiting.spawn(self._stay_connected())

    @property
    def connected(self) -> bool:
        return self._dialer is not None and not (self._dialer.is_link and self._dialer.link.silence)

    @property
    def backlog(self) -> int:
        return self._dialer.backlog if self._dialer else 0

    def close(self) -> None:
        self._task.cancel()

    def measure_clocks(self) -> None:
        """Measure now, and not only at the next period."""
        self._measurement_wanted.set()

    def update(self, route: Route) -> None:
        """Take a new route to the same host, whose list of pods may have changed."""
        self.route = route
        for producer in self._machine.producers:
            self.update_forwarding(producer)

    def update_forwarding(self, producer: Producer) -> None:
        """Start or stop forwarding a producer, according to whether the route allows its pod."""
        if not self._may_record(producer):
            if task := self._forwarding.pop(producer, None):
                task.cancel()
            if self._keeper:
                self._keeper.drop(producer)
        elif self._dialer and producer not in self._forwarding:
            self._forwarding[producer] = waiting.spawn(
                self._keep_forwarding(producer, self._dialer)
            )

    def trigger(self, producer: Producer, names: list[str]) -> bool:
        """Send triggers, or return False if that is not possible now. A late trigger is useless."""
        if (
            not self._dialer
            or not self._may_record(producer)
            or len(self._trigger_tasks) >= _MAX_TRIGGER_TASKS
        ):
            return False
        waiting.spawn(self._trigger(producer, names, self._dialer), among=self._trigger_tasks)
        return True

    async def sync(self, producer: Producer) -> None:
        """Wait until the host has answered all that the producer has sent, if it may record it."""
        while producer in self._forwarding and not producer.channel.closed.is_set():
            if port := self._ports.get(producer):
                with contextlib.suppress(OSError):
                    await port.call("Sync", frame_pb2.Empty(), frame_pb2.Empty)
                    return
            await waiting.any_of(self._next_port, timeout=LONGEST_RETRY)

    def _clock_changed(self) -> None:
        self._clock_changes += 1
        self.measure_clocks()

    def _may_record(self, producer: Producer) -> bool:
        pods = self.route.pods
        return pods is None or producer.pod == cgroups.OWN or producer.pod in pods

    async def _stay_connected(self) -> None:
        longest_retry = LONGEST_RETRY
        while True:
            with contextlib.closing(
                Dialer(self.route, self._machine.identity, self._queue)
            ) as dialer:
                unsubscribe = clock_changes.subscribe(self._clock_changed)
                try:
                    await dialer.connect(longest_retry)
                    reason = await self._serve(dialer)
                    if dialer.is_link and math.isfinite(self.route.ttl_seconds):
                        longest_retry = _RETRY_AFTER_END
                except OSError as error:
                    reason = error.strerror or str(error) or "it does not answer"
                finally:
                    unsubscribe()
                    self._dialer = None
                    while self._forwarding:
                        self._forwarding.popitem()[1].cancel()
            log.info("left the host at %s: %s", self.address, reason)
            await asyncio.sleep(LONGEST_RETRY)

    async def _serve(self, dialer: Dialer) -> str:
        """Serve the host until it disconnects, and return the reason."""
        client = Client(await dialer.open(), self._machine.identity)
        if port := await client.bind(relay_port.SERVICE):
            port.send("InitRelay", relay_pb2.Introduction(system_info=self._machine.system_info))
            # Measure before any producer is forwarded, so that the host can align every packet.
            await self._sync_clocks(port, dialer)
        else:
            log.warning(
                "%s lacks --enable-relay-endpoint: this machine's times will not be aligned",
                self.address,
            )
        await self._offer_history(client, dialer)
        log.info("connected to the host at %s", self.address)
        self._dialer = dialer
        dialer.link.on_silence = self._stop_overdue
        self.update(self.route)
        closed = client.channel.closed
        period = _SYNC_PERIOD
        while True:
            await waiting.any_of(closed, self._measurement_wanted, timeout=period)
            # The better the host knows the clock's rate, the longer it can do without measuring.
            period = min(2 * period, _SYNC_PERIOD * dialer.link.pace)
            if self._measurement_wanted.is_set():
                period = _SYNC_PERIOD
            if closed.is_set():
                return client.channel.close_reason
            self._measurement_wanted.clear()
            # A stock host's exchange would wait behind queued chunks, and so measure the queue.
            if port and self.connected and (dialer.is_link or not dialer.backlog):
                with contextlib.suppress(OSError):
                    await self._sync_clocks(port, dialer)

    async def _offer_history(self, client: Client, dialer: Dialer) -> None:
        port = terms = None
        if dialer.is_link and self._machine.can_keep:
            port = await client.bind(history.SERVICE)
        if port:
            terms = await port.call("Adopt", frame_pb2.Empty(), history_pb2.HistoryTerms)
        self._keeper = self._machine.keep(self.route.id, terms)
        if port and self._keeper:
            self._keeper.may_record = self._may_record
            self._keeper.serve(port)

    async def _sync_clocks(self, port: Proxy, dialer: Dialer) -> None:
        """Measure the clocks. Our host pings over the link, and a stock host cannot."""
        if dialer.is_link:
            reading = self._machine.read_clocks()
            reading.clock_changes = self._clock_changes
            await port.call("MeasureClock", reading, frame_pb2.Empty)
        else:
            await _exchange_readings(port, self._machine)

    def _stop_overdue(self, silence: float) -> None:
        for forwarder in self._forwarders:
            forwarder.stop_overdue(silence)

    async def _keep_forwarding(self, producer: Producer, dialer: Dialer) -> None:
        while not producer.channel.closed.is_set():
            try:
                if self.connected:
                    async with self._stream_for(producer, dialer) as port:
                        await self._run_forwarder(producer, port, dialer)
            except OSError as error:
                log.debug("cannot forward %r to %s: %s", producer.name, self.address, error)
            await waiting.any_of(producer.channel.closed, timeout=LONGEST_RETRY)
        del self._forwarding[producer]

    async def _run_forwarder(self, producer: Producer, port: Proxy, dialer: Dialer) -> None:
        if not producer.channel.closed.is_set():
            forwarder: Forwarder
            if self._keeper:
                forwarder = self._keeper.forward(producer, port, dialer)
            else:
                forwarder = Forwarder(producer, port, dialer)
                forwarder.begin()
            self._forwarders.add(forwarder)
            self._ports[producer] = port
            self._next_port.set()
            self._next_port = asyncio.Event()
            try:
                await port.channel.closed.wait()
            finally:
                self._forwarders.remove(forwarder)
                self._ports.pop(producer, None)

    async def _trigger(self, producer: Producer, names: list[str], dialer: Dialer) -> None:
        """Send triggers on a new stream, as `trigger_perfetto` exits before it is forwarded."""
        try:
            async with self._stream_for(producer, dialer) as port:
                port.send("InitializeConnection", producer_pb2.Hello(producer_name=producer.name))
                triggers = producer_pb2.Triggers(names=names, pod_uid=producer.pod)
                port.send("ActivateTriggers", triggers)
                await port.call("Sync", frame_pb2.Empty(), frame_pb2.Empty)
        except OSError as error:
            log.warning("the triggers %s did not reach %s: %s", names, self.address, error)

    @contextlib.asynccontextmanager
    async def _stream_for(self, producer: Producer, dialer: Dialer) -> AsyncIterator[Proxy]:
        peer = dataclasses.replace(
            self._machine.identity, pid=producer.peer.pid, uid=producer.peer.uid
        )
        with contextlib.closing(await dialer.open()) as channel:
            yield await Client(channel, peer).require(producer_port.SERVICE)


async def _exchange_readings(port: Proxy, machine: RelayedMachine) -> None:
    """Give a stock host several exchanges, which it averages."""
    deadline = clocks.now() + _SYNC_BUDGET_NS
    for _ in range(_EXCHANGES):
        for phase in (relay_pb2.ClockReading.PING, relay_pb2.ClockReading.UPDATE):
            reading = machine.read_clocks()
            reading.phase = phase
            await port.call("SyncClock", reading, frame_pb2.Empty)
        if clocks.now() > deadline:
            return
