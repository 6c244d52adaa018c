"""Keeps one session's history on this node, for each of that session's hosts in turn.

It does for the sources what a host would do regularly, so that the link is quiet and they need no
host. Triggers wait here until a host has taken them.
"""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable

from fleettrace_common.ipc.client import Proxy
from fleettrace_common.ipc.framing import MAX_PAYLOAD
from fleettrace_common.runtime import waiting
from fleettrace_common.wire import frame_pb2
from fleettrace_common.wire import history_pb2 as wire
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_relay.dialer import Dialer
from fleettrace_relay.history import History, Room
from fleettrace_relay.keeping_forwarder import KeepingForwarder
from fleettrace_relay.producer_port import Producer

log = logging.getLogger(__name__)

_SHORTEST_PERIOD = 0.1
_LONGEST_TICK = 5.0
_MOST_FIRINGS = 256


class Keeper:
    def __init__(self, terms: wire.HistoryTerms, room: Room) -> None:
        self.terms = terms
        self.may_record: Callable[[Producer], bool] = lambda producer: False
        clear_period = max(terms.clear_period_ms / 1000, _SHORTEST_PERIOD)
        flush_period = max(terms.flush_period_ms / 1000, _SHORTEST_PERIOD)
        self._history = History(room, terms.keep_ms / 1000, clear_period)
        self._forwarders: dict[Producer, KeepingForwarder] = {}
        self._port: Proxy | None = None
        self._changed_hands = time.monotonic()
        self._host_records = False
        self._firings: deque[tuple[float, Commit.Firing]] = deque()
        self._may_fire = asyncio.Event()
        self._tasks = [
            waiting.spawn(waiting.every(flush_period, self._flush)),
            waiting.spawn(waiting.every(clear_period, self._clear_incremental_state)),
            waiting.spawn(waiting.every(min(clear_period, _LONGEST_TICK), self._tick)),
            waiting.spawn(self._deliver_firings()),
        ]

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        for producer in list(self._forwarders):
            self.drop(producer)
        self._history.close()

    def serve(self, port: Proxy) -> None:
        """Obey this host from now on."""

        def obey(command: wire.HistoryCommand) -> None:
            if port is self._port:
                self._obey(port, command)

        def left() -> None:
            if port is self._port:
                self._change_hands(None)

        self._change_hands(port)
        port.stream("GetCommands", frame_pb2.Empty(), wire.HistoryCommand, obey, left)
        port.send("Describe", self._history.state())

    def forward(self, producer: Producer, port: Proxy, dialer: Dialer) -> KeepingForwarder:
        if forwarder := self._forwarders.get(producer):
            forwarder.resume(port)
        else:
            forwarder = KeepingForwarder(producer, port, dialer, self._history, self.fire)
            self._forwarders[producer] = forwarder
            forwarder.begin()
        return forwarder

    def drop(self, producer: Producer) -> None:
        if forwarder := self._forwarders.pop(producer, None):
            forwarder.close()

    def fire(self, firing: Commit.Firing) -> None:
        if len(self._firings) < _MOST_FIRINGS:
            self._firings.append((time.monotonic() - firing.age_ms / 1000, firing))
            self._may_fire.set()
        else:
            log.debug("the trigger %r is dropped, since too many wait for a host", firing.name)

    def _change_hands(self, port: Proxy | None) -> None:
        self._port, self._host_records, self._changed_hands = port, False, time.monotonic()
        self._history.release_all()

    def _obey(self, port: Proxy, command: wire.HistoryCommand) -> None:
        match command.WhichOneof("kind"):
            case "note":
                self._history.add_note(command.note)
                self._host_records = True
                self._may_fire.set()
            case "freeze":
                self._history.freeze(command.freeze)
                state = self._history.state()
                state.id = command.freeze
                port.send("Describe", state)
            case "read":
                block, lost = self._history.read(command.read)
                for at in range(0, len(block) or 1, MAX_PAYLOAD):
                    part = wire.HistoryPart(id=command.read, data=block[at : at + MAX_PAYLOAD])
                    part.has_more, part.lost = at + MAX_PAYLOAD < len(block), lost
                    port.send("Deliver", part)
            case "release":
                self._history.release(command.release)
            case "hand_over":
                self._host_records, self._changed_hands = False, time.monotonic()
                for forwarder in self._forwarders.values():
                    forwarder.disown()

    def _flush(self) -> None:
        for forwarder in self._forwarders.values():
            forwarder.flush()

    def _clear_incremental_state(self) -> None:
        for forwarder in self._forwarders.values():
            forwarder.clear_incremental_state()

    def _tick(self) -> None:
        self._history.expire()
        for forwarder in self._forwarders.values():
            forwarder.stop_disowned(time.monotonic() - self._changed_hands)
        if self._port and not self._port.channel.silence:
            self._port.send("Describe", self._history.state())

    async def _deliver_firings(self) -> None:
        """A firing whose moment the history no longer has is useless."""
        while await self._may_fire.wait():
            self._may_fire.clear()
            with contextlib.suppress(OSError):
                while self._firings and self._port and self._host_records:
                    fired, firing = self._firings[0]
                    firing.age_ms = min(
                        round((time.monotonic() - fired) * 1000), self.terms.keep_ms
                    )
                    if firing.age_ms < self.terms.keep_ms:
                        await self._port.call("Fire", firing, frame_pb2.Empty)
                    self._firings.popleft()
