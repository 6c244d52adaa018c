"""One data source of one producer, taking part in one session."""

import asyncio
import enum
from collections.abc import Callable

from fleettrace.wire import producer_pb2 as wire
from fleettrace_host.producers import Producer


class State(enum.Enum):
    CONFIGURED = enum.auto()
    STARTING = enum.auto()
    STARTED = enum.auto()
    STOPPING = enum.auto()
    STOPPED = enum.auto()


class Instance:
    """STARTING and STOPPING last until the producer confirms, if it has promised to."""

    def __init__(
        self,
        instance_id: int,
        producer: Producer,
        source: wire.Descriptor,
        entry: int,
        config: wire.SourceConfig,
        on_change: Callable[["Instance"], None],
    ) -> None:
        self.id = instance_id
        self.producer = producer
        self.source = source
        self.entry = entry
        """Which of the config's data_sources asked for it."""
        self.state = State.CONFIGURED
        self.stopped: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._message = wire.Command.Instance(instance_id=instance_id, config=config)
        self._on_change = on_change
        producer.instances[instance_id] = self
        producer.command(wire.Command(setup=self._message))

    @property
    def running(self) -> bool:
        return self.state in (State.STARTING, State.STARTED)

    def start(self, remaining_ms: int) -> None:
        """0 means that the session has no set end."""
        if self.state is State.CONFIGURED:
            self._message.remaining_ms = remaining_ms
            self.producer.command(wire.Command(start=self._message))
            self._become(State.STARTING if self.source.will_notify_on_start else State.STARTED)

    def confirm_start(self) -> None:
        if self.state is State.STARTING:
            self._become(State.STARTED)

    def stop(self) -> None:
        if self.state in (State.STOPPING, State.STOPPED):
            return
        self.producer.command(wire.Command(stop={"instance_id": self.id}))
        if self.running and self.source.will_notify_on_stop:
            self._become(State.STOPPING)
        else:
            self.end()

    def confirm_stop(self) -> None:
        if self.state is State.STOPPING:
            self.end()

    def end(self) -> None:
        """Count it as stopped, whatever the producer says."""
        if self.producer.instances.pop(self.id, None):
            self.stopped.set_result(None)
            self._become(State.STOPPED)

    def _become(self, state: State) -> None:
        self.state = state
        self._on_change(self)
