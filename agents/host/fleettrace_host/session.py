"""A tracing session's life: CONFIGURED, RECORDING, STOPPING, ENDED.

Stopping is always the same: flush, stop every instance, wait for those that promised to confirm,
and read out what the sequences still hold. Each wait has its time-out from the config.
"""

import asyncio
import enum
import itertools
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator

from fleettrace import clocks, configs, waiting
from fleettrace.messages import DataSourceConfig, TraceConfig
from fleettrace.wire import producer_pb2 as wire
from fleettrace_host import flushing, instances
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
_UNREAD_SNAPSHOTS = 16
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
    TERMINATED = "Terminated"
    SIZE_LIMIT = "SizeLimit"
    WRITE_FAILED = "WriteFailed"


class Session:
    def __init__(
        self, session_id: int, config: TraceConfig, uid: int, buffer_ids: Iterator[int]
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
            Buffer(next(buffer_ids), it, config.write_into_file, self.filling.set)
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
        self.on_instance_change: Callable[[Instance], None] = lambda instance: None
        self._dispatch = Dispatch(config)
        self._buffer_ids = frozenset(buffer.id for buffer in self.buffers)
        self._producers: set[Producer] = set()
        self._sequence_ids = itertools.count(SERVICE_SEQUENCE_ID + 1)
        self._starting: set[Instance] = set()
        self._all_stopped = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    def offer(self, producer: Producer, source: wire.Descriptor) -> None:
        """Take this data source in, once for each entry of the config that asks for it."""
        if self.state not in (State.CONFIGURED, State.RECORDING):
            return
        for entry in self._dispatch.entries_for(producer.machine, producer.name, source.name):
            buffer = self.buffers[configs.buffer_index(self.config, entry)]
            self._admit(producer, buffer)
            config = self._source_config(entry.config, buffer)
            instance = Instance(next(_instance_ids), producer, source, config, self._changed)
            self.instances[instance.id] = instance
            if self.state is State.RECORDING:
                instance.start()

    def withdraw(self, producer: Producer) -> None:
        """The producer has disconnected."""
        if producer not in self._producers:
            return
        for instance in list(producer.instances.values()):
            if instance.id in self.instances:
                self.tallies[producer.machine].interrupted.add(instance.source.name)
                instance.end()
        self._dismiss(producer)

    def start(self) -> None:
        if self.state is not State.CONFIGURED:
            return
        self.state = State.RECORDING
        self.started_realtime_ns = time.time_ns()
        self.events["tracing_started"] = clocks.now()
        self._starting.update(self.instances.values())
        for instance in list(self.instances.values()):
            instance.start()
        self._note_if_all_started()
        config = self.config
        snapshot_ms = config.builtin_data_sources.snapshot_interval_ms or _DEFAULT_SNAPSHOT_MS
        work = [
            waiting.every(_SETTLE_PERIOD, self._settle),
            waiting.every(_period(snapshot_ms), lambda: self.snapshots.append(clocks.snapshot())),
        ]
        if clear_ms := config.incremental_state_config.clear_period_ms:
            work.append(waiting.every(_period(clear_ms), self._clear_incremental_state))
        if config.flush_period_ms:
            work.append(self._flush_periodically())
        if config.duration_ms:
            work.append(self._stop_after_duration())
        self._tasks = [waiting.spawn(it) for it in work]

    async def flush(self, timeout_ms: int = 0, flags: int = 0) -> list[Instance]:
        """Returns the instances that did not answer."""
        timeout = (timeout_ms or self.config.flush_timeout_ms or _DEFAULT_TIMEOUT_MS) / 1000
        silent = await flushing.flush(self.instances.values(), self._buffer_ids, timeout, flags)
        self.stats["flushes_requested"] += 1
        self.stats["flushes_failed" if silent else "flushes_succeeded"] += 1
        return silent

    def stop(self, reason: End) -> None:
        """Begin to stop. `ended` is set when the buffers hold all that they will."""
        if self.state in (State.CONFIGURED, State.RECORDING):
            self.state = State.STOPPING
            self.end_reason = reason
            self._cancel_tasks()
            self._tasks = [waiting.spawn(self._wind_up())]

    def abort(self) -> None:
        """End at once, for nobody will read the rest."""
        self._cancel_tasks()
        if self.state is not State.ENDED:
            self.end_reason = self.end_reason or End.STOPPED
            for instance in list(self.instances.values()):
                instance.stop()
            self._end()

    async def _wind_up(self) -> None:
        silent = await self.flush()
        self.stats["final_flush_outcome"] = 2 if silent else 1
        for instance in list(self.instances.values()):
            instance.stop()
        if self.instances:
            self._all_stopped.clear()
            await waiting.any_of(self._all_stopped, timeout=self._stop_timeout_ms / 1000)
        for instance in (*silent, *self.instances.values()):
            self.tallies[instance.producer.machine].unresponsive.add(instance.source.name)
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
        tally = self.tallies.setdefault(producer.machine, Tally(producer.machine))
        if buffer.id not in producer.intakes:
            new_id = self._sequence_ids.__next__
            producer.intakes[buffer.id] = Intake(buffer, tally, producer.peer, new_id)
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
        if instance.state is instances.State.STARTED:
            sources = self.tallies[instance.producer.machine].sources
            sources.setdefault(instance.source.name, clocks.now())
        elif instance.state is instances.State.STOPPED:
            del self.instances[instance.id]
            if not self.instances:
                self._all_stopped.set()
        self._note_if_all_started()
        self.on_instance_change(instance)

    def _note_if_all_started(self) -> None:
        if self.state is State.RECORDING and not self._starting and not self.all_started.is_set():
            self.events["all_data_sources_started"] = clocks.now()
            self.all_started.set()

    def _settle(self) -> None:
        for producer in self._producers:
            for buffer_id in self._buffer_ids & producer.intakes.keys():
                producer.intakes[buffer_id].settle()

    def _clear_incremental_state(self) -> None:
        able = (
            it
            for it in self.instances.values()
            if it.running and it.source.handles_incremental_state_clear
        )
        for producer, theirs in flushing.by_producer(able).items():
            ids = wire.Command.Instances(instance_ids=[it.id for it in theirs])
            producer.command(wire.Command(clear_incremental_state=ids))

    async def _flush_periodically(self) -> None:
        while True:
            await asyncio.sleep(_period(self.config.flush_period_ms))
            await self.flush()

    async def _stop_after_duration(self) -> None:
        await asyncio.sleep(self.config.duration_ms / 1000)
        self.stop(End.DURATION)

    def _cancel_tasks(self) -> None:
        for task in self._tasks:
            task.cancel()

    @property
    def _stop_timeout_ms(self) -> int:
        return self.config.data_source_stop_timeout_ms or _DEFAULT_TIMEOUT_MS


def _period(milliseconds: int) -> float:
    return max(milliseconds, _SHORTEST_PERIOD_MS) / 1000
