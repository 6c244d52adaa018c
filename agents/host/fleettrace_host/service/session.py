"""One tracing session, which goes through the states CONFIGURED, RECORDING, STOPPING and ENDED."""

import asyncio
import enum
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Iterator, Mapping, Set
from typing import Any, Final, Protocol

from fleettrace_common.runtime import waiting
from fleettrace_common.sources import configs
from fleettrace_common.traces.messages import TraceConfig, TracePacket
from fleettrace_common.wire import producer_pb2 as wire
from fleettrace_host import metatrace
from fleettrace_host.buffer.buffer import Buffer
from fleettrace_host.machines import trace_clock
from fleettrace_host.machines.machine import Machine
from fleettrace_host.machines.stats import MachineStats
from fleettrace_host.service import flush, stopping
from fleettrace_host.service.dispatch import refilter
from fleettrace_host.service.flush import AnswerTimeouts
from fleettrace_host.service.instance import Instance
from fleettrace_host.service.instance import State as InstanceState
from fleettrace_host.service.metadata import Metadata
from fleettrace_host.service.producer import Producer
from fleettrace_host.service.sources import Sources, clear_incremental_state

_DEFAULT_SNAPSHOT_MS = 10_000
_SHORTEST_PERIOD_MS = 10
_EXPIRY_PERIOD = 1.0
_SLOW_START_MS = 20_000
_MAX_TASKS = 256
_HURRIED_GRACE = 2.0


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


class SessionObserver(Protocol):
    """What a session tells the consumer that observes it."""

    def instance_changed(self, instance: Instance) -> None: ...

    def all_started(self) -> None: ...

    def clone_triggered(self, session_id: int, packet: TracePacket) -> None: ...


class Session:
    """Other modules read a session's state, and change it only through its methods."""

    def __init__(
        self,
        session_id: int,
        config: TraceConfig,
        uid: int,
        buffer_ids: Iterator[int],
        grace: float,
        fair: bool,
    ) -> None:
        self.id: Final = session_id
        self.config: Final = config
        self.uid: Final = uid
        self.all_started: Final = asyncio.Event()
        """The session sets this when every data source has started."""
        self.ended: Final = asyncio.Event()
        """The session sets this when its buffers hold all that they will."""
        self._filling = asyncio.Event()
        self.buffers: Final = tuple(
            Buffer(next(buffer_ids), it, configs.streams(config), fair, self._filling.set)
            for it in config.buffers
        )
        self.sources: Final = Sources(
            session_id, config, self.buffers, self.stats_of, self._changed
        )
        self._state = State.CONFIGURED
        self._end_reason: End | None = None
        self._started_realtime_ns = 0
        self._stats_by_machine: dict[Machine, MachineStats] = {}
        self._left_out: set[str] = set()
        self._metadata = Metadata.for_config(config)
        self._triggered = False
        self._is_clone = False
        self._observer: SessionObserver | None = None
        self._starting: set[Instance] = set()
        self._grace = grace
        self._hurried = False
        self._deadline = 0.0
        self._start_timeout = 0.0
        self._tasks: set[asyncio.Task[None]] = set()
        self._before_end: Callable[[int], Awaitable[None]] = lambda _: asyncio.sleep(0)

    @property
    def state(self) -> State:
        return self._state

    @property
    def end_reason(self) -> End | None:
        return self._end_reason

    @property
    def started_realtime_ns(self) -> int:
        return self._started_realtime_ns

    @property
    def duration_start(self) -> int:
        """The trace time at which the duration began, or at which it will begin at the latest."""
        events = self._metadata.events
        latest = events["tracing_started"] + round(self._start_timeout * 1e9)
        return min(events.get("all_data_sources_started", latest), latest)

    @property
    def stats_by_machine(self) -> Mapping[Machine, MachineStats]:
        return self._stats_by_machine

    @property
    def left_out(self) -> Set[str]:
        return self._left_out

    @property
    def metadata(self) -> Metadata:
        return self._metadata

    @property
    def triggered(self) -> bool:
        """Whether a trigger of the config's trigger_config has fired."""
        return self._triggered

    @property
    def is_clone(self) -> bool:
        return self._is_clone

    @metatrace.span("offer source")
    def offer(self, producer: Producer, source: wire.Descriptor) -> None:
        """Use this data source if the config asks for it, unless the session is stopping."""
        if self._state in (State.CONFIGURED, State.RECORDING):
            for instance in self.sources.set_up(producer, source):
                if self._state is State.RECORDING:
                    instance.start(self._remaining_ms)

    def change_producer_filters(self, wanted: TraceConfig) -> bool:
        """Take the producer filters of `wanted`. Returns False if that config is refused."""
        return refilter(self.config, wanted)

    def set_duration(self, duration_ms: int) -> None:
        """Replace the config's duration. Call this before `start`."""
        self.config.duration_ms = duration_ms

    def before_end(self, wait: Callable[[int], Awaitable[None]]) -> None:
        """Keep the buffers open until `wait` returns. It gets the time at which the stop began."""
        self._before_end = wait

    def stats_of(self, machine: Machine) -> MachineStats:
        """Return a machine's statistics, and so make it one of the session's machines."""
        if machine not in self._stats_by_machine:
            machine_stats = self._stats_by_machine[machine] = MachineStats(machine)
            if machine.sync:
                machine_stats.add_measurement(machine.sync)
        return self._stats_by_machine[machine]

    def leave_out(self, machines: Iterable[Machine]) -> None:
        """Take machines out of a session that has ended, and holds none of their data."""
        for machine in machines:
            del self._stats_by_machine[machine]
            self._left_out.add(machine.name)

    def set_observer(self, observer: SessionObserver | None) -> None:
        self._observer = observer

    def note_trigger(self, packet: TracePacket) -> None:
        """Record that a trigger of the config's trigger_config has fired."""
        self._triggered = True
        self._metadata.add_packet(packet)

    def ask_for_clone(self, trigger: TracePacket) -> None:
        """Tell the observing consumer, which makes the clone on a second connection."""
        if self._observer:
            self._observer.clone_triggered(self.id, trigger)

    def prepare_clone(self) -> None:
        """Empty the buffers that have clear_before_clone. Call this before the clone's flush."""
        for buffer, settings in zip(self.buffers, self.config.buffers, strict=True):
            if settings.clear_before_clone:
                buffer.clear()

    def become_clone_of(self, source: "Session", began: int, trigger: TracePacket | None) -> None:
        """End this new session, and fill it with what `source` holds at this moment."""
        self.abort()
        self._is_clone = True
        self._start_timeout = source._start_timeout
        self.sources.new_sequence_id = source.sources.new_sequence_id
        self._metadata = source._metadata.clone(began, trigger)
        cloned_stats = {it: it.copy() for it in source._stats_by_machine.values()}
        self._stats_by_machine = {it.machine: it for it in cloned_stats.values()}
        for new, old, settings in zip(
            self.buffers, source.buffers, self.config.buffers, strict=True
        ):
            new.copy_from(old, cloned_stats)
            if settings.transfer_on_clone:
                old.clear()

    def mark_unresponsive(self, instances: Iterable[Instance]) -> None:
        for instance in instances:
            self._stats_by_machine[instance.producer.machine].unresponsive.add(instance.source.name)

    async def wait_for_data(self, timeout: float) -> None:
        """Wait until a buffer is filling and should be read, the session ends, or the timeout."""
        await waiting.any_of(self._filling, self.ended, timeout=timeout)
        self._filling.clear()

    async def wait_for_duration_start(self) -> None:
        """Wait until the duration begins, or the session ends."""
        left = max(self.duration_start - trace_clock.now(), 0) / 1e9
        await waiting.any_of(self.all_started, self.ended, timeout=left)

    def visible_to(self, uid: int) -> bool:
        return uid in (0, self.uid)

    def start(self, start_timeout: float = 0) -> None:
        """Start recording.

        The duration counts from when all sources have started, or from `start_timeout` seconds
        later if that comes first.
        """
        if self._state is not State.CONFIGURED:
            return
        self._start_timeout = start_timeout
        self._deadline = time.monotonic() + start_timeout + self.config.duration_ms / 1000
        self._state = State.RECORDING
        self._started_realtime_ns = time.time_ns()
        self._metadata.note_event("tracing_started")
        self._starting.update(self.sources.instances)
        for instance in list(self.sources.instances):
            instance.start(self._remaining_ms)
        self._note_if_all_started()
        config = self.config
        snapshot_ms = config.builtin_data_sources.snapshot_interval_ms or _DEFAULT_SNAPSHOT_MS
        self._run(waiting.every(_EXPIRY_PERIOD, self.sources.expire_overdue))
        self.every(snapshot_ms, self._metadata.snapshot_clocks)
        if clear_ms := config.incremental_state_config.clear_period_ms:
            self.every(clear_ms, lambda: clear_incremental_state(self._streaming()))
        if flush_ms := configs.flush_period_ms(config):
            self.every(flush_ms, self._flush_periodically)
        if config.duration_ms:
            self._run(self._stop_after_duration())
        self.after(
            _SLOW_START_MS,
            lambda: self._metadata.note_slow_sources("slow_starting_data_sources", self._starting),
        )

    def every(self, period_ms: int, action: Callable[[], object]) -> None:
        """Call `action` regularly, until the session stops."""
        self._run(waiting.every(max(period_ms, _SHORTEST_PERIOD_MS) / 1000, action))

    def after(self, delay_ms: int, action: Callable[[], None]) -> bool:
        """Call `action` after a delay, unless the session stops first.

        Returns False, and schedules nothing, if too many actions are waiting already.
        """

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
        """Ask producers to commit their data, and return the instances that did not answer."""
        timeouts = self._timeouts(timeout_ms or self.config.flush_timeout_ms, flags)
        self._metadata.note_event("flush_started")
        asked = self.sources.instances if among is None else among
        starting = {it.producer for it in self._starting}
        silent = await flush.request(asked, self.sources.buffer_ids, timeouts, flags)
        if flags == flush.PERIODIC:
            # The data of a producer that is starting, or is cut off, is only late, and not lost.
            silent = [
                it for it in silent if not (it.producer in starting or it.producer.channel.silence)
            ]
        self._metadata.note_slow_sources("last_flush_slow_data_sources", silent)
        self._metadata.note_flush(succeeded=not silent)
        return silent

    async def measure_clocks(self) -> None:
        """Measure each connected relay's clock, so that its drift up to now is known."""
        relays = [
            it.relay for it in self._stats_by_machine if it.relay and not it.relay.channel.silence
        ]
        await asyncio.gather(*(it.measure() for it in relays))

    def stop(self, reason: End) -> None:
        """Begin to stop. `ended` is set when the buffers hold all that they will."""
        if self._state in (State.CONFIGURED, State.RECORDING):
            self._state = State.STOPPING
            self._end_reason = reason
            self._cancel_tasks()
            self._run(self._finish())

    def hurry(self) -> None:
        """Let a stop no longer wait for the data that the host has held back in the relays."""
        self._hurried = True

    def abort(self) -> None:
        """End at once, without a flush, because nobody will read the remaining data."""
        self._cancel_tasks()
        if self._state is not State.ENDED:
            self._end_reason = self._end_reason or End.STOPPED
            for instance in list(self.sources.instances):
                instance.stop()
            self._end()

    async def _stop_after_duration(self) -> None:
        await self.wait_for_duration_start()
        await asyncio.sleep(self.config.duration_ms / 1000)
        self.stop(End.DURATION)

    async def _finish(self) -> None:
        await asyncio.gather(self._stop_sources(), self._before_end(trace_clock.now()))
        self._end()

    async def _stop_sources(self) -> None:
        with stopping.early_if_held_back(self.sources):
            silent = await self.flush(flags=flush.STOPPING)
        self._metadata.note_final_flush(succeeded=not silent)
        await stopping.stop(self.sources, self._timeouts(self.sources.stop_timeout_ms))
        stopping.note_unanswered([*silent, *self.sources.instances], self._stats_by_machine)
        await self.measure_clocks()
        self.sources.scrape()

    def _end(self) -> None:
        self._state = State.ENDED
        self.sources.end()
        self._metadata.snapshot_clocks()
        self._metadata.note_event("tracing_disabled")
        self.ended.set()

    def _changed(self, instance: Instance) -> None:
        if instance.state is InstanceState.STARTING:
            self._starting.add(instance)
            return
        self._starting.discard(instance)
        if self._observer:
            self._observer.instance_changed(instance)
        self._note_if_all_started()

    def _note_if_all_started(self) -> None:
        if self._state is State.RECORDING and not self._starting and not self.all_started.is_set():
            self._metadata.note_event("all_data_sources_started")
            self.all_started.set()
            if self._observer:
                self._observer.all_started()

    def _streaming(self) -> Iterator[Instance]:
        """A relay that keeps a history does the regular work for its sources itself."""
        return (it for it in self.sources.instances if not it.producer.machine.keeps)

    def _flush_periodically(self) -> None:
        """Flush the producers, except slow or cut-off ones, which would delay the rest."""
        free = [
            it
            for it in self._streaming()
            if not (it.producer.is_flushing or it.producer.channel.silence)
        ]
        if len(self._tasks) < _MAX_TASKS:
            self._run(self.flush(flags=flush.PERIODIC, among=free))

    def _timeouts(self, timeout_ms: int, flags: int = 0) -> AnswerTimeouts:
        # A clone gets a short grace time too, because its ring is overwritten while it waits.
        hurried = self._end_reason is End.TERMINATED or flags == flush.CLONING
        grace = min(self._grace, _HURRIED_GRACE) if hurried else self._grace
        answer = (timeout_ms or configs.DEFAULT_TIMEOUT_MS) / 1000
        return AnswerTimeouts(answer, grace, lambda: hurried or self._hurried)

    def _run(self, work: Coroutine[Any, Any, object]) -> None:
        waiting.spawn(work, among=self._tasks)

    def _cancel_tasks(self) -> None:
        for task in self._tasks:
            task.cancel()

    @property
    def _remaining_ms(self) -> int:
        left = round((self._deadline - time.monotonic()) * 1000)
        return self.config.duration_ms and min(max(left, 1), (1 << 32) - 1)
