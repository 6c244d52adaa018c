"""The data sources of one session: their instances, and the producers that fill its buffers."""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import Final

from fleettrace_common.sources import configs, otel
from fleettrace_common.traces.messages import DataSourceConfig, TraceConfig
from fleettrace_common.wire import producer_pb2 as wire
from fleettrace_host import metatrace
from fleettrace_host.buffer.buffer import Buffer
from fleettrace_host.buffer.intake import Intake
from fleettrace_host.machines import trace_clock
from fleettrace_host.machines.machine import Machine
from fleettrace_host.machines.stats import MachineStats
from fleettrace_host.service import flush
from fleettrace_host.service.dispatch import Dispatch
from fleettrace_host.service.instance import Instance, State
from fleettrace_host.service.producer import Producer

SERVICE_SEQUENCE_ID = 1

_INTERNING_SOURCES = ("track_event", *otel.PROFILER_SOURCES)
_instance_ids = itertools.count(1)


class Sources:
    """The session decides when the instances start and stop. `on_change` tells it of each step."""

    def __init__(
        self,
        session_id: int,
        config: TraceConfig,
        buffers: Sequence[Buffer],
        stats_of: Callable[[Machine], MachineStats],
        on_change: Callable[[Instance], None],
    ) -> None:
        self.buffer_ids: Final = frozenset(buffer.id for buffer in buffers)
        self._session_id = session_id
        self._config = config
        self._buffers = buffers
        self._stats_of = stats_of
        self._on_change = on_change
        self._dispatch = Dispatch(config)
        self._instances: dict[int, Instance] = {}
        self._producers: set[Producer] = set()
        self.new_sequence_id: Callable[[], int] = itertools.count(SERVICE_SEQUENCE_ID + 1).__next__
        self.admits: Callable[[Machine, wire.Descriptor], bool] = lambda machine, source: True
        self._adjust: Callable[[Machine, DataSourceConfig], None] = lambda machine, config: None

    @property
    def instances(self) -> Collection[Instance]:
        """A live view of the instances that have not stopped."""
        return self._instances.values()

    @property
    def stop_timeout_ms(self) -> int:
        return self._config.data_source_stop_timeout_ms or configs.DEFAULT_TIMEOUT_MS

    def set_up(self, producer: Producer, source: wire.Descriptor) -> Iterator[Instance]:
        """Yield a new instance for each entry of the config that still lacks this data source."""
        if not self.admits(producer.machine, source):
            return
        present = (it for it in self._instances_of(producer) if it.source is source)
        served = {it.entry for it in present if it.state is not State.STOPPING}
        for index in self._dispatch.entries_for(producer.machine, producer.name, source.name):
            if index in served:
                continue
            entry = self._config.data_sources[index]
            buffer = self._buffers[configs.buffer_index(self._config, entry)]
            self._add_producer(producer, buffer)
            config = self._source_config(entry.config, buffer, producer.machine)
            instance = Instance(next(_instance_ids), producer, source, index, config, self._changed)
            self._instances[instance.id] = instance
            yield instance

    def redispatch(self, sources: Iterable[TraceConfig.DataSource]) -> None:
        """Replace the config's data sources, so that the session covers more machines.

        The new list must have the present entries at the same indexes.
        """
        del self._config.data_sources[:]
        self._config.data_sources.extend(sources)
        self._dispatch = Dispatch(self._config)

    def adjust_configs(self, adjust: Callable[[Machine, DataSourceConfig], None]) -> None:
        """Let `adjust` change the config of each instance that is set up from now on."""
        self._adjust = adjust

    def withdraw(self, producer: Producer) -> None:
        """Remove a producer that has disconnected, and mark its sources as interrupted."""
        if producer not in self._producers:
            return
        for instance in self._instances_of(producer):
            self._stats_of(producer.machine).interrupted.add(instance.source.name)
            instance.end()
        self._remove_producer(producer)

    @metatrace.span("settle sequences")
    def expire_overdue(self) -> None:
        for producer in self._producers:
            if not (producer.channel.silence or producer.channel.held_back):
                for buffer_id in self.buffer_ids & producer.intakes.keys():
                    producer.intakes[buffer_id].expire_overdue()

    def scrape(self) -> None:
        """Take what the producers have written to their shared memory but not committed."""
        for producer in self._producers:
            producer.scrape(self.buffer_ids)

    def end(self) -> None:
        """Treat every instance as stopped, and read out what the sequences still hold."""
        for instance in list(self.instances):
            instance.end()
        for producer in list(self._producers):
            self._remove_producer(producer)

    def _instances_of(self, producer: Producer) -> list[Instance]:
        return [self._instances[it] for it in producer.instances if it in self._instances]

    def _add_producer(self, producer: Producer, buffer: Buffer) -> None:
        self._producers.add(producer)
        machine_stats = self._stats_of(producer.machine)
        if buffer.id not in producer.intakes:
            producer.intakes[buffer.id] = Intake(
                buffer,
                machine_stats,
                producer.peer,
                self.new_sequence_id,
                partial(self._clear_interned_state, producer),
            )
        settings = next(
            (it for it in self._config.producers if it.producer_name == producer.name), None
        )
        settings = settings or TraceConfig.ProducerConfig()
        producer.announce_memory(settings.shm_size_kb * 1024, settings.page_size_kb * 1024)

    def _remove_producer(self, producer: Producer) -> None:
        self._producers.remove(producer)
        for buffer_id in self.buffer_ids:
            if intake := producer.intakes.pop(buffer_id, None):
                intake.finish()

    def _source_config(
        self, given: DataSourceConfig, buffer: Buffer, machine: Machine
    ) -> wire.SourceConfig:
        config = DataSourceConfig()
        config.CopyFrom(given)
        self._adjust(machine, config)
        config.target_buffer = buffer.id
        config.tracing_session_id = self._session_id
        config.trace_duration_ms = self._config.duration_ms
        config.stop_timeout_ms = self.stop_timeout_ms
        config.enable_extra_guardrails = self._config.enable_extra_guardrails
        config.ClearField("session_initiator")  # It grants rights, so no consumer may set it.
        return wire.SourceConfig.FromString(config.SerializeToString())

    def _changed(self, instance: Instance) -> None:
        machine_stats = self._stats_of(instance.producer.machine)
        if instance.state is State.STARTED:
            machine_stats.begin(instance.id, instance.source.name, trace_clock.now())
        elif instance.state is State.STOPPED:
            del self._instances[instance.id]
            channel = instance.producer.channel
            ended = trace_clock.now() - int(channel.silence * 1e9)
            if channel.held_back and instance.told_to_stop:
                ended = instance.told_to_stop
            machine_stats.end(instance.id, ended)
        self._on_change(instance)

    def _clear_interned_state(self, producer: Producer) -> None:
        """Make a producer repeat the names and stacks that a ring is about to drop.

        Only sources whose packets cannot be read without them are asked. For the others, such as
        the one that lists every process, this would be expensive.
        """
        theirs = self._instances_of(producer)
        clear_incremental_state([it for it in theirs if it.source.name in _INTERNING_SOURCES])


def clear_incremental_state(among: Iterable[Instance]) -> None:
    """Ask the instances that can do so to repeat whatever their later packets depend on."""
    able = (it for it in among if it.running and it.source.handles_incremental_state_clear)
    for producer, theirs in flush.by_producer(able).items():
        ids = wire.Command.Instances(instance_ids=[it.id for it in theirs])
        producer.command(wire.Command(clear_incremental_state=ids))
