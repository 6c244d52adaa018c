"""The tracing service: it keeps all machines, producers and sessions.

It offers every data source to every session, whichever of the two appears first.
"""

import asyncio
import itertools
from collections import Counter
from collections.abc import Callable, Iterator

from fleettrace_common.ipc.backpressure import Backpressure
from fleettrace_common.ipc.link_port import DEFAULT_GRACE
from fleettrace_common.sources import configs
from fleettrace_common.traces.messages import TraceConfig, TracePacket
from fleettrace_common.wire import producer_pb2 as wire
from fleettrace_host.machines.machine import Machine, Machines
from fleettrace_host.machines.stats import MachineStats
from fleettrace_host.service import triggers
from fleettrace_host.service.producer import Producer
from fleettrace_host.service.session import Session, State

MAX_SESSIONS = 64
MAX_HELD = 64 << 20
"""The most bytes of chunks and fragments that may wait for other chunks, over all producers.

This also limits the size of one packet.
"""

_MAX_BUFFER_ID = 0xFFFF


class Service:
    def __init__(self, machine_name: str, link_grace: float = DEFAULT_GRACE) -> None:
        self.link_grace = link_grace
        self.backpressure = Backpressure()
        self.machines = Machines(machine_name)
        self.producers: dict[int, Producer] = {}
        self.sessions: dict[int, Session] = {}
        armed = triggers.Triggers()
        self.on_trigger: Callable[[str, Producer, str], None] = lambda name, producer, pod_uid: (
            armed.activate(name, producer, self.sessions.values())
        )
        self.on_firing: Callable[[wire.Commit.Firing, Machine], None] = lambda firing, machine: None
        self.is_invited: Callable[[Machine], bool] = lambda machine: True
        """Whether a trace lists a connected machine that none of its data sources match."""
        self.producer_ids = itertools.count(1)
        self.stats: Counter[str] = Counter()
        """The service's counters, by TraceStats' field name."""
        self.registered = asyncio.Event()
        """Set whenever a data source is registered. Whoever waits for it clears it."""
        self._session_ids = itertools.count(1)
        self._buffer_ids = self._free_buffer_ids()
        self._held = 0

    def enable(self, config: TraceConfig, uid: int) -> Session:
        """Create a session, and start it unless it waits for a trigger or for StartTracing.

        Raises ConfigError if the config is refused.
        """
        configs.check(config)
        if (name := config.unique_session_name) and self.named(name):
            raise configs.ConfigError(f"unique_session_name: a session named {name!r} exists")
        session = self.new_session(config, uid)
        self.offer_all(session)
        if not triggers.arm(session) and not config.deferred_start:
            session.start()
        return session

    def new_session(self, config: TraceConfig, uid: int, *, fair: bool = False) -> Session:
        """Create a session with no data sources yet. With `fair`, its buffers are FairRings."""
        if len(self.sessions) >= MAX_SESSIONS:
            raise configs.ConfigError(f"there are {MAX_SESSIONS} sessions already")
        session = Session(
            next(self._session_ids), config, uid, self._buffer_ids, self.link_grace, fair
        )
        self.sessions[session.id] = session
        return session

    def clone(
        self,
        source: Session,
        uid: int,
        began: int,
        trigger: TracePacket | None,
        *,
        fair: bool = False,
    ) -> Session:
        """Make a session that has already ended, and holds what `source` holds at this moment."""
        config = TraceConfig()
        config.CopyFrom(source.config)
        copy = self.new_session(config, uid, fair=fair)
        copy.become_clone_of(source, began, trigger)
        return copy

    def named(self, name: str) -> Session | None:
        originals = (it for it in self.sessions.values() if not it.is_clone)
        return next((it for it in originals if it.config.unique_session_name == name), None)

    def offer_all(self, session: Session) -> None:
        for producer in self.producers.values():
            for source in producer.sources:
                session.offer(producer, source)

    def free(self, session: Session) -> None:
        session.abort()
        self.sessions.pop(session.id, None)

    def add_producer(self, producer: Producer) -> None:
        self.producers[producer.id] = producer
        self.stats["producers_seen"] += 1
        for source in producer.sources:
            self.add_source(producer, source)

    def add_source(self, producer: Producer, source: wire.Descriptor) -> None:
        self.stats["data_sources_seen"] += 1
        for session in self.sessions.values():
            session.offer(producer, source)
        self.registered.set()

    def remove_producer(self, producer: Producer) -> None:
        del self.producers[producer.id]
        for session in self.sessions.values():
            session.sources.withdraw(producer)
        self._recount(producer)

    def live_machine_stats(self, machine: Machine) -> list[MachineStats]:
        """Return the machine's statistics in each session that has not ended."""
        live = (it for it in self.sessions.values() if it.state is not State.ENDED)
        return [it.stats_by_machine[machine] for it in live if machine in it.stats_by_machine]

    def count_held(self, producer: Producer) -> None:
        """Recount what a producer holds.

        Above MAX_HELD, the producer that holds the most loses data.
        """
        self._recount(producer)
        while self._held > MAX_HELD:
            largest = max(self.producers.values(), key=lambda it: it.held)
            if not self._recount(largest):
                max(largest.intakes.values(), key=lambda it: it.held).drop_largest_sequence()
                self._recount(largest)

    def _recount(self, producer: Producer) -> bool:
        change = sum(intake.held for intake in producer.intakes.values()) - producer.held
        producer.held += change
        self._held += change
        return change != 0

    def _free_buffer_ids(self) -> Iterator[int]:
        """Yield unused ids in rotation, so a late chunk for a freed buffer reaches no new one."""
        while True:
            for buffer_id in range(1, _MAX_BUFFER_ID + 1):
                sessions = self.sessions.values()
                if all(it.id != buffer_id for session in sessions for it in session.buffers):
                    yield buffer_id
