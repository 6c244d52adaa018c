"""One producer as one host sees it.

A replay is an ordinary producer connection to the host. It says hello and registers what the real
producer has registered; then it passes commands down and chunks up, changing only the ids.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from fleettrace.ipc import commits
from fleettrace.ipc.client import Proxy
from fleettrace.ipc.framing import MAX_PAYLOAD, ProtocolError
from fleettrace.shm import chunks
from fleettrace.shm.memory import SharedMemory
from fleettrace.wire import frame_pb2
from fleettrace.wire import producer_pb2 as wire
from fleettrace_relay import metrics
from fleettrace_relay.producers import Producer
from fleettrace_relay.shedding import Shedder
from fleettrace_relay.uplinks import Uplink

_MAX_INSTANCES = 1024
_LONGEST_CUT = 600
"""Seconds for which sources go on without their host, though their session has time left."""
_IDLE_BUFFERS = 64
"""Buffers stay routed for a while after their last instance, for writers that finish late."""


@dataclass
class _Instance:
    host_id: int
    config: wire.SourceConfig
    """With the ids that the producer knows."""
    deadline: float = math.inf
    overdue: bool = False
    """Whether the relay has begun to stop it unasked."""
    stopping: bool = False
    awaited: bool = False
    """Whether the host has asked for the stop."""


class Replay:
    def __init__(self, producer: Producer, port: Proxy, uplink: Uplink) -> None:
        self._producer = producer
        self._port = port
        self._uplink = uplink
        self._instances: dict[int, _Instance] = {}
        self._local_instances: dict[int, int] = {}
        self._host_buffers: dict[int, int] = {}
        self._local_buffers: dict[int, int] = {}
        self._idle_buffers: deque[int] = deque()
        self._shedder = Shedder(uplink)
        self._pads = not uplink.is_link
        """A stock host wants a chunk that comes again to have the size that it had."""
        self._ending = False
        """Whether what is being scraped will not come again."""
        self._page_size = 0

    def begin(self) -> None:
        producer = self._producer
        producer.replays.add(self)
        self._port.channel.when_closed(lambda _: self.close())
        hello = wire.Hello(
            producer_name=producer.name,
            sdk_version=producer.hello.sdk_version,
            page_size_hint=producer.hello.page_size_hint,
            memory_size_hint=producer.hello.memory_size_hint,
            scraping=wire.Hello.SCRAPING_OFF,
        )
        self._port.send("InitializeConnection", hello)
        self._port.stream("GetAsyncCommand", frame_pb2.Empty(), wire.Command, self._obey)
        for source in producer.sources:
            self.describe("RegisterDataSource", source)

    def close(self) -> None:
        """The host or the producer is gone. Whatever ran for this host stops."""
        if self not in self._producer.replays:
            return
        self._producer.replays.remove(self)
        self._send(wire.Commit())
        self._port.channel.close()
        for local_id, instance in self._instances.items():
            del self._producer.instance_owners[local_id]
            if not instance.stopping:
                self._producer.command(wire.Command(stop={"instance_id": local_id}))
        for local_buffer in self._host_buffers:
            del self._producer.buffer_owners[local_buffer]
        for table in (
            self._instances,
            self._local_instances,
            self._host_buffers,
            self._local_buffers,
        ):
            table.clear()

    # From the producer to the host.

    def describe(self, method: str, source: wire.Descriptor) -> None:
        registration = wire.Registration(source=source)
        # Only the relay can scrape, so it must hear of every flush and have the last word.
        registration.source.no_flush = False
        registration.source.will_notify_on_stop = True
        self._port.send(method, registration)

    def unregister(self, source: wire.Descriptor) -> None:
        self._producer.scrape(self._host_buffers)
        self._port.send("UnregisterDataSource", wire.Unregistration(name=source.name))

    def tell_writer(self, method: str, writer_id: int, local_buffer: int) -> None:
        target = self._host_buffers[local_buffer]
        self._port.send(method, wire.Writer(writer_id=writer_id, target_buffer=target))

    def started(self, local_id: int) -> None:
        host_id = self._instances[local_id].host_id
        self._port.send("NotifyDataSourceStarted", wire.Notification(instance_id=host_id))

    def stopped(self, local_id: int) -> None:
        instance = self._instances[local_id]
        if instance.stopping:
            buffer = instance.config.target_buffer
            sharing = [it for it in self._instances.values() if it.config.target_buffer == buffer]
            self._ending = len(sharing) == 1
            self._producer.scrape([buffer])
            self._ending = False
            self._send(wire.Commit())
            if instance.awaited:
                self._confirm_stop(instance.host_id)
            self._forget(local_id)

    def stop_overdue(self, silence: float) -> None:
        """The host cannot be heard, so it cannot end its sessions. Their data waits for it."""
        for local_id, instance in list(self._instances.items()):
            over = time.monotonic() > instance.deadline
            if not (instance.stopping or instance.overdue) and (over or silence > _LONGEST_CUT):
                if not over:
                    message = f"{instance.config.name} stopped after a cut of {_LONGEST_CUT}s"
                    shortfall = {"target_buffer": instance.config.target_buffer, "message": message}
                    self.forward(wire.Commit(shortfalls=[shortfall]))
                instance.overdue = True
                self._flush_and_then([local_id], 0, partial(self._stop, local_id))

    def stream(
        self, local_buffer: int, named: Sequence[wire.Commit.Chunk], shared: SharedMemory
    ) -> bool:
        """Forward chunks of one buffer without making messages of them, if there is room."""
        if not self._shedder.admit(len(named) * shared.page_size):
            return False
        if owed := self._shedder.settle():
            self._transmit(owed)
        target = self._host_buffers[local_buffer]
        for part in shared.chunks.pack(named, target, MAX_PAYLOAD, self._pads):
            self._commit(part)
        return True

    def forward(self, commit: wire.Commit) -> None:
        for field in commits.ROUTED_FIELDS:
            for entry in getattr(commit, field):
                entry.target_buffer = self._host_buffers[entry.target_buffer]
        if self._shedder.admit(commit.ByteSize()):
            if self._pads:
                for chunk in commit.chunks:
                    chunk.data = chunk.data.ljust(min(chunk.capacity, chunks.MAX_SIZE), b"\0")
            self._send(commit)
        else:
            last = self._ending or self._producer.channel.closed.is_set()
            self._transmit(self._shedder.drop(commit, last=last))
        if commit.chunks and not commit.chunks[0].HasField("page"):
            self._shedder.remember(commit)

    def _send(self, commit: wire.Commit) -> None:
        if owed := self._shedder.settle():
            self._transmit(owed)
        self._transmit(commit)

    def _transmit(self, commit: wire.Commit) -> None:
        if commit.ByteSize():
            for part in commits.fitted(commit):
                self._commit(part.SerializeToString())

    def _commit(self, serialized: bytes) -> None:
        metrics.FORWARDED.inc(len(serialized))
        self._port.send_serialized("CommitData", serialized)

    def _confirm_stop(self, host_id: int) -> None:
        self._port.send("NotifyDataSourceStopped", wire.Notification(instance_id=host_id))

    # From the host to the producer.

    def _obey(self, command: wire.Command) -> None:
        if self not in self._producer.replays:
            return
        match command.WhichOneof("kind"):
            case "memory":
                self._page_size = command.memory.page_size_kb * 1024
            case "setup":
                self._set_up(command.setup)
            case "start":
                start = self._set_up(command.start)
                if left := command.start.remaining_ms:
                    start.remaining_ms = left
                    self._instances[start.instance_id].deadline = time.monotonic() + left / 1000
                self._producer.command(wire.Command(start=start))
            case "stop":
                self._ask_to_stop(command.stop.instance_id)
            case "flush":
                self._flush(command.flush)
            case "clear_incremental_state":
                ids = wire.Command.Instances(
                    instance_ids=self._local(command.clear_incremental_state)
                )
                self._producer.command(wire.Command(clear_incremental_state=ids))

    def _set_up(self, asked: wire.Command.Instance) -> wire.Command.Instance:
        """The instance as the producer knows it, set up first if it is new."""
        if local_id := self._local_instances.get(asked.instance_id):
            return wire.Command.Instance(
                instance_id=local_id, config=self._instances[local_id].config
            )
        self._make_room()
        config = asked.config
        config.target_buffer = self._local_buffer(config.target_buffer)
        # Every host calls its first session 1, and a producer ties its sources together by that.
        config.tracing_session_id = (
            self._uplink.number << 32 | config.tracing_session_id & 0xFFFFFFFF
        )
        local_id = self._local_instances[asked.instance_id] = self._producer.new_instance_id(self)
        self._instances[local_id] = _Instance(asked.instance_id, config)
        instance = wire.Command.Instance(instance_id=local_id, config=config)
        self._producer.announce_memory(page_size=self._page_size)
        self._producer.command(wire.Command(setup=instance))
        return instance

    def _ask_to_stop(self, host_id: int) -> None:
        if local_id := self._local_instances.get(host_id):
            self._instances[local_id].awaited = True
            self._stop(local_id)
        else:
            self._confirm_stop(host_id)

    def _stop(self, local_id: int) -> None:
        instance = self._instances.get(local_id)
        if instance and not instance.stopping:
            instance.stopping = True
            self._producer.command(wire.Command(stop={"instance_id": local_id}))
            if not any(it.will_notify_on_stop for it in self._sources_of(local_id)):
                self.stopped(local_id)

    def _flush(self, asked: wire.Command.Instances) -> None:
        answer = partial(self._send, wire.Commit(flush_id=asked.flush_id))
        self._flush_and_then(self._local(asked), asked.flush_flags, answer)

    def _flush_and_then(self, local_ids: list[int], flags: int, then: Callable[[], None]) -> None:
        def answered() -> None:
            self._producer.scrape(self._host_buffers)
            then()

        ids = [it for it in local_ids if any(map(self._producer.needs_flush, self._sources_of(it)))]
        if ids:
            # Scraped now as well, since a frozen producer will not answer.
            self._producer.scrape(self._host_buffers)
            self._producer.flush(ids, flags, answered)
        else:
            answered()

    def _local(self, asked: wire.Command.Instances) -> list[int]:
        return [
            self._local_instances[it] for it in asked.instance_ids if it in self._local_instances
        ]

    def _sources_of(self, local_id: int) -> list[wire.Descriptor]:
        name = self._instances[local_id].config.name
        return [source for source in self._producer.sources if source.name == name]

    def _local_buffer(self, host_buffer: int) -> int:
        if host_buffer not in self._local_buffers:
            local = self._local_buffers[host_buffer] = self._producer.new_buffer_id(self)
            self._host_buffers[local] = host_buffer
        local = self._local_buffers[host_buffer]
        if local in self._idle_buffers:
            self._idle_buffers.remove(local)
        return local

    def _make_room(self) -> None:
        """Give up on a stop that was never confirmed before refusing a new instance."""
        if len(self._instances) >= _MAX_INSTANCES:
            stuck = next((key for key, it in self._instances.items() if it.stopping), None)
            if stuck is None:
                raise ProtocolError(f"the host asks for more than {_MAX_INSTANCES} instances")
            self._forget(stuck)

    def _forget(self, local_id: int) -> None:
        instance = self._instances.pop(local_id)
        del self._local_instances[instance.host_id], self._producer.instance_owners[local_id]
        buffer = instance.config.target_buffer
        if all(it.config.target_buffer != buffer for it in self._instances.values()):
            self._idle_buffers.append(buffer)
        if len(self._idle_buffers) > _IDLE_BUFFERS:
            oldest = self._idle_buffers.popleft()
            del self._local_buffers[self._host_buffers.pop(oldest)]
            del self._producer.buffer_owners[oldest]
