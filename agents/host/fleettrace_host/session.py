"""A tracing session's life: CONFIGURED, RECORDING, STOPPING, ENDED.

Stopping is always the same: flush, stop every instance, wait for those that promised to confirm,
and read out what the sequences still hold. Each wait has its time-out from the config, which a
link's cut prolongs by up to the grace time.
"""

import asyncio
import enum
import itertools
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Collection, Coroutine, Iterable, Iterator
from functools import partial
from typing import Any, Protocol

from fleettrace import clocks, configs, waiting
from fleettrace.messages import DataSourceConfig, TraceConfig, TracePacket
from fleettrace.wire import producer_pb2 as wire
from fleettrace_host import flushing, instances, metatrace
from fleettrace_host.buffers import Buffer
from fleettrace_host.dispatch import Dispatch
from fleettrace_host.instances import Instance
from fleettrace_host.intake import Intake
from fleettrace_host.machines import Machine
from fleettrace_host.producers import Producer
from fleettrace_host.tallies import Tally

SERVICE_SEQUENCE_ID = 1

_DEFAULT_TIMEOUT_MS = 5000
_DEFAULT_SNAPSHOT_MS = 10_000
_SHORTEST_PERIOD_MS = 10
_SETTLE_PERIOD = 1.0
_SLOW_START_MS = 20_000
_UNREAD_SNAPSHOTS = 16
_UNREAD_NOTICES = 1024
_MOST_NAMED = 32
_MAX_TASKS = 256
_HURRIED_GRACE = 2.0
_instance_ids = itertools.count(1)


class State(enum.Enum):
    """The values are the words that the stock client prints."""

    CONFIGURED = "CONFIGURED"
    RECORDING = "STARTED"
    STOPPING = "STOP_WAIT"
    ENDED = "DISABLED"


class End(enum.StrEnum):
    """Why a session ended. The values are those of `endReason` in report.json."""

    DURATION = "Duration"
    STOPPED = "Stopped"
    TRIGGERED = "Triggered"
    TERMINATED = "Terminated"
    SIZE_LIMIT = "SizeLimit"
    WRITE_FAILED = "WriteFailed"


class Watcher(Protocol):
    def instance_changed(self, instance: Instance) -> None: ...

    def all_started(self) -> None: ...

    def clone_triggered(self, session_id: int, packet: TracePacket) -> None: ...


class Session:
    def __init__(
        self,
        session_id: int,
        config: TraceConfig,
        uid: int,
        buffer_ids: Iterator[int],
        grace: float,
        fair: bool,
    ) -> None:
        self.id = session_id
        self.config = config
        self.uid = uid
        self.state = State.CONFIGURED
        self.end_reason: End | None = None
        self.started_realtime_ns = 0
        self.all_started = asyncio.Event()
        self.ended = asyncio.Event()
        self.filling = asyncio.Event()
        """Set when a buffer should be read now rather than at the next period."""
        self.buffers = [
            Buffer(next(buffer_ids), it, config.write_into_file, fair, self.filling.set)
            for it in config.buffers
        ]
        self.instances: dict[int, Instance] = {}
        self.tallies: dict[Machine, Tally] = {}
        self.stats: Counter[str] = Counter()
        """Keyed by TraceStats' field names."""
        self.events: dict[str, int] = {}
        """Boot-clock times, keyed by TracingServiceEvent's field names."""
        self.snapshots: deque[clocks.Snapshot] = deque(maxlen=_UNREAD_SNAPSHOTS)
        self.first_snapshot = clocks.snapshot()
        self.notices: deque[TracePacket] = deque(maxlen=_UNREAD_NOTICES)
        """Packets of the service's that wait to be read: triggers, and who was slow."""
        self.triggered = False
        self.is_clone = False
        self.uuid = _uuid(config)
        self.watcher: Watcher | None = None
        self._dispatch = Dispatch(config)
        self._buffer_ids = frozenset(buffer.id for buffer in self.buffers)
        self._producers: set[Producer] = set()
        self._sequence_ids = itertools.count(SERVICE_SEQUENCE_ID + 1)
        self._starting: set[Instance] = set()
        self._grace = grace
        self._deadline = 0.0
        self._tasks: set[asyncio.Task[None]] = set()

    @metatrace.span("offer source")
    def offer(self, producer: Producer, source: wire.Descriptor) -> None:
        """Take this data source in, once for each entry of the config that asks for it."""
        if self.state not in (State.CONFIGURED, State.RECORDING):
            return
        running = (it for it in producer.instances.values() if it.id in self.instances)
        served = {it.entry for it in running if it.source is source}
        for index in self._dispatch.entries_for(producer.machine, producer.name, source.name):
            if index in served:
                continue
            entry = self.config.data_sources[index]
            buffer = self.buffers[configs.buffer_index(self.config, entry)]
            self._admit(producer, buffer)
            config = self._source_config(entry.config, buffer)
            instance = Instance(next(_instance_ids), producer, source, index, config, self._changed)
            self.instances[instance.id] = instance
            if self.state is State.RECORDING:
                instance.start(self._remaining_ms)

    def redispatch(self, sources: Iterable[TraceConfig.DataSource]) -> None:
        """Take a list that has the present entries in their places, for more machines."""
        del self.config.data_sources[:]
        self.config.data_sources.extend(sources)
        self._dispatch = Dispatch(self.config)

    def visible_to(self, uid: int) -> bool:
        return uid in (0, self.uid)

    def withdraw(self, producer: Producer) -> None:
        """The producer has disconnected."""
        if producer not in self._producers:
            return
        for instance in list(producer.instances.values()):
            if instance.id in self.instances:
                self.tallies[producer.machine].interrupted.add(instance.source.name)
                instance.end()
        self._dismiss(producer)

    def start(self, allowance: float = 0) -> None:
        """Its duration counts from when its sources have started, or `allowance` seconds on."""
        if self.state is not State.CONFIGURED:
            return
        self._deadline = time.monotonic() + allowance + self.config.duration_ms / 1000
        self.state = State.RECORDING
        self.started_realtime_ns = time.time_ns()
        self.events["tracing_started"] = clocks.now()
        self._starting.update(self.instances.values())
        for instance in list(self.instances.values()):
            instance.start(self._remaining_ms)
        self._note_if_all_started()
        config = self.config
        snapshot_ms = config.builtin_data_sources.snapshot_interval_ms or _DEFAULT_SNAPSHOT_MS
        self._run(waiting.every(_SETTLE_PERIOD, self._settle))
        self._run(
            waiting.every(_period(snapshot_ms), lambda: self.snapshots.append(clocks.snapshot()))
        )
        if clear_ms := config.incremental_state_config.clear_period_ms:
            clear = partial(self._clear_incremental_state, self.instances.values())
            self._run(waiting.every(_period(clear_ms), clear))
        if flush_ms := configs.flush_period_ms(config):
            self._run(waiting.every(_period(flush_ms), self._flush_periodically))
        if config.duration_ms:
            self._run(self._last(allowance))
        self.after(_SLOW_START_MS, lambda: self._name("slow_starting_data_sources", self._starting))

    def after(self, delay_ms: int, action: Callable[[], None]) -> bool:
        """Act later, unless the session stops first. False if too much is waiting already."""

        async def wait() -> None:
            await asyncio.sleep(delay_ms / 1000)
            action()

        if len(self._tasks) >= _MAX_TASKS:
            return False
        self._run(wait())
        return True

    async def flush(
        self, timeout_ms: int = 0, flags: int = 0, among: Iterable[Instance] | None = None
    ) -> list[Instance]:
        """Returns the instances that did not answer."""
        patience = self._patience(timeout_ms or self.config.flush_timeout_ms, flags)
        self.events["flush_started"] = clocks.now()
        asked = self.instances.values() if among is None else among
        silent = await flushing.flush(asked, self._buffer_ids, patience, flags)
        if flags == flushing.PERIODIC:
            # What is behind a cut is late, and not lost.
            silent = [it for it in silent if not it.producer.channel.silence]
        self.stats["flushes_requested"] += 1
        self.stats["flushes_failed" if silent else "flushes_succeeded"] += 1
        self._name("last_flush_slow_data_sources", silent)
        if not silent:
            self.events["all_data_sources_flushed"] = clocks.now()
        return silent

    async def measure_clocks(self) -> None:
        """So that the drift up to the last packet is known."""
        relays = [it.relay for it in self.tallies if it.relay and not it.relay.channel.silence]
        await asyncio.gather(*(it.measure() for it in relays))

    def stop(self, reason: End) -> None:
        """Begin to stop. `ended` is set when the buffers hold all that they will."""
        if self.state in (State.CONFIGURED, State.RECORDING):
            self.state = State.STOPPING
            self.end_reason = reason
            self._cancel_tasks()
            self._run(self._wind_up())

    def abort(self) -> None:
        """End at once, for nobody will read the rest."""
        self._cancel_tasks()
        if self.state is not State.ENDED:
            self.end_reason = self.end_reason or End.STOPPED
            for instance in list(self.instances.values()):
                instance.stop()
            self._end()

    async def _last(self, allowance: float) -> None:
        await waiting.any_of(self.all_started, timeout=allowance)
        await asyncio.sleep(self.config.duration_ms / 1000)
        self.stop(End.DURATION)

    async def _wind_up(self) -> None:
        silent = await self.flush(flags=flushing.STOPPING)
        self.stats["final_flush_outcome"] = 2 if silent else 1
        for instance in list(self.instances.values()):
            instance.stop()
        stopping = {it.stopped: it.producer for it in self.instances.values()}
        await flushing.unanswered(stopping, self._patience(self._stop_timeout_ms))
        for instance in (*silent, *self.instances.values()):
            tally = self.tallies[instance.producer.machine]
            if instance.producer.channel.silence:
                tally.link_lost = True
            else:
                tally.unresponsive.add(instance.source.name)
        await self.measure_clocks()
        for producer in self._producers:
            producer.scrape(self._buffer_ids)
        self._end()

    def _end(self) -> None:
        self.state = State.ENDED
        for instance in list(self.instances.values()):
            instance.end()
        for producer in list(self._producers):
            self._dismiss(producer)
        self.snapshots.append(clocks.snapshot())
        self.events["tracing_disabled"] = clocks.now()
        self.ended.set()

    def _admit(self, producer: Producer, buffer: Buffer) -> None:
        self._producers.add(producer)
        if not (tally := self.tallies.get(producer.machine)):
            tally = self.tallies[producer.machine] = Tally(producer.machine)
            if producer.machine.sync:
                tally.align(producer.machine.sync)
        if buffer.id not in producer.intakes:
            new_id = self._sequence_ids.__next__
            producer.intakes[buffer.id] = Intake(
                buffer, tally, producer.peer, new_id, partial(self._refresh_app, producer)
            )
        wish = next((it for it in self.config.producers if it.producer_name == producer.name), None)
        wish = wish or TraceConfig.ProducerConfig()
        producer.announce_memory(wish.shm_size_kb * 1024, wish.page_size_kb * 1024)

    def _dismiss(self, producer: Producer) -> None:
        self._producers.remove(producer)
        for buffer_id in self._buffer_ids:
            if intake := producer.intakes.pop(buffer_id, None):
                intake.finish()

    def _source_config(self, given: DataSourceConfig, buffer: Buffer) -> wire.SourceConfig:
        config = DataSourceConfig()
        config.CopyFrom(given)
        config.target_buffer = buffer.id
        config.tracing_session_id = self.id
        config.trace_duration_ms = self.config.duration_ms
        config.stop_timeout_ms = self._stop_timeout_ms
        config.enable_extra_guardrails = self.config.enable_extra_guardrails
        config.ClearField("session_initiator")  # It grants rights, so no consumer may claim it.
        return wire.SourceConfig.FromString(config.SerializeToString())

    def _changed(self, instance: Instance) -> None:
        if instance.state is instances.State.STARTING:
            self._starting.add(instance)
            return
        self._starting.discard(instance)
        tally = self.tallies[instance.producer.machine]
        if instance.state is instances.State.STARTED:
            tally.begin(instance.id, instance.source.name, clocks.now())
        elif instance.state is instances.State.STOPPED:
            del self.instances[instance.id]
            tally.end(instance.id, clocks.now() - int(instance.producer.channel.silence * 1e9))
        if self.watcher:
            self.watcher.instance_changed(instance)
        self._note_if_all_started()

    def _note_if_all_started(self) -> None:
        if self.state is State.RECORDING and not self._starting and not self.all_started.is_set():
            self.events["all_data_sources_started"] = clocks.now()
            self.all_started.set()
            if self.watcher:
                self.watcher.all_started()

    @metatrace.span("settle sequences")
    def _settle(self) -> None:
        for producer in self._producers:
            if not producer.channel.silence:
                for buffer_id in self._buffer_ids & producer.intakes.keys():
                    producer.intakes[buffer_id].settle()

    def _refresh_app(self, producer: Producer) -> None:
        """A ring is about to lose what an app's events refer to. Other sources would pay dearly."""
        theirs = (it for it in producer.instances.values() if it.id in self.instances)
        self._clear_incremental_state([it for it in theirs if it.source.name == "track_event"])

    def _clear_incremental_state(self, among: Iterable[Instance]) -> None:
        able = (it for it in among if it.running and it.source.handles_incremental_state_clear)
        for producer, theirs in flushing.by_producer(able).items():
            ids = wire.Command.Instances(instance_ids=[it.id for it in theirs])
            producer.command(wire.Command(clear_incremental_state=ids))

    def _flush_periodically(self) -> None:
        """A producer that is slow or cut off holds up no other."""
        free = [
            it
            for it in self.instances.values()
            if not (it.producer.is_flushing or it.producer.channel.silence)
        ]
        if len(self._tasks) < _MAX_TASKS:
            self._run(self.flush(flags=flushing.PERIODIC, among=free))

    def _patience(self, timeout_ms: int, flags: int = 0) -> flushing.Patience:
        # While a clone waits, its ring is overwritten.
        hurried = self.end_reason is End.TERMINATED or flags == flushing.CLONING
        grace = min(self._grace, _HURRIED_GRACE) if hurried else self._grace
        return flushing.Patience((timeout_ms or _DEFAULT_TIMEOUT_MS) / 1000, grace)

    def _name(self, event: str, slow: Collection[Instance]) -> None:
        if slow:
            named = [
                {"producer_name": it.producer.name, "data_source_name": it.source.name}
                for it in itertools.islice(slow, _MOST_NAMED)
            ]
            packet = TracePacket(
                timestamp=clocks.now(), service_event={event: {"data_source": named}}
            )
            self.notices.append(packet)

    def _run(self, work: Coroutine[Any, Any, object]) -> None:
        waiting.spawn(work, among=self._tasks)

    def _cancel_tasks(self) -> None:
        for task in self._tasks:
            task.cancel()

    @property
    def _remaining_ms(self) -> int:
        left = round((self._deadline - time.monotonic()) * 1000)
        return self.config.duration_ms and min(max(left, 1), (1 << 32) - 1)

    @property
    def _stop_timeout_ms(self) -> int:
        return self.config.data_source_stop_timeout_ms or _DEFAULT_TIMEOUT_MS


def _period(milliseconds: int) -> float:
    return max(milliseconds, _SHORTEST_PERIOD_MS) / 1000


def _uuid(config: TraceConfig) -> tuple[int, int]:
    """As its two halves, the more significant first."""
    if config.trace_uuid_msb or config.trace_uuid_lsb:
        return config.trace_uuid_msb, config.trace_uuid_lsb
    random = uuid.uuid4().bytes
    return int.from_bytes(random[:8], signed=True), int.from_bytes(random[8:], signed=True)
