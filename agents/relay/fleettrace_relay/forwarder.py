"""Forwards one producer's data to one host, and that host's commands to the producer.

To the host, a forwarder is an ordinary producer connection. It says hello and registers what the
real producer has registered. Then it passes commands and chunks on, changing only the ids. A local
id is one that the producer knows, and a host id one that the host knows.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from fleettrace_common.ipc import commits
from fleettrace_common.ipc.client import Proxy
from fleettrace_common.ipc.framing import MAX_PAYLOAD, ProtocolError
from fleettrace_common.shm import chunks
from fleettrace_common.shm.memory import SharedMemory
from fleettrace_common.wire import frame_pb2
from fleettrace_common.wire import producer_pb2 as wire
from fleettrace_relay import metrics
from fleettrace_relay.dialer import Dialer
from fleettrace_relay.overflow import Overflow
from fleettrace_relay.producer_port import Producer

_MAX_INSTANCES = 1024
_LONGEST_CUT = 600
"""For how many seconds sources keep recording while their host is cut off.

After that they are stopped, even if their session has time left.
"""
_IDLE_BUFFERS = 64
"""How many buffers stay routed after their last instance, for writers that finish late."""


@dataclass
class _Instance:
    host_id: int
    config: wire.SourceConfig
    """The instance's config, with the ids that the producer knows."""
    deadline: float = math.inf
    overdue: bool = False
    """Whether the relay has begun to stop the instance without being asked by the host."""
    stopping: bool = False
    awaited: bool = False
    """Whether the host has asked for the stop."""


class Forwarder:
    def __init__(self, producer: Producer, port: Proxy, dialer: Dialer) -> None:
        self._producer = producer
        self._port = port
        self._host_number = dialer.number
        self._instances: dict[int, _Instance] = {}
        self._local_instances: dict[int, int] = {}
        self._host_buffers: dict[int, int] = {}
        self._local_buffers: dict[int, int] = {}
        self._idle_buffers: deque[int] = deque()
        self._overflow = Overflow(dialer)
        self._pads = not dialer.is_link
        """Whether to pad chunks. A stock host needs a chunk that is sent again to keep its size."""
        self._ending = False
        """Whether the scrape in progress is the last one, so that its chunks will not come again.
        """
        self._page_size = 0

    def begin(self) -> None:
        producer, port = self._producer, self._port
        producer.forwarders.add(self)
        port.channel.when_closed(lambda _: self._host_left(port))
        hello = wire.Hello(
            producer_name=producer.name,
            sdk_version=producer.hello.sdk_version,
            page_size_hint=producer.hello.page_size_hint,
            memory_size_hint=producer.hello.memory_size_hint,
            scraping=wire.Hello.SCRAPING_OFF,
        )
        self._port.send("InitializeConnection", hello)
        self._port.stream("GetAsyncCommand", frame_pb2.Empty(), wire.Command, self._handle_command)
        for source in producer.sources:
            self.forward_source("RegisterDataSource", source)

    def close(self) -> None:
        """Stop all that ran for this host, because the host or the producer is gone."""
        if self not in self._producer.forwarders:
            return
        self._producer.forwarders.remove(self)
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

    def _host_left(self, port: Proxy) -> None:
        self.close()

    # From the producer to the host.

    def forward_source(self, method: str, source: wire.Descriptor) -> None:
        registration = wire.Registration(source=source)
        # Only the relay can scrape, so the host must send it every flush and wait for it to confirm
        # every stop.
        registration.source.no_flush = False
        registration.source.will_notify_on_stop = True
        self._port.send(method, registration)

    def unregister(self, source: wire.Descriptor) -> None:
        self._producer.scrape(self._host_buffers)
        self._port.send("UnregisterDataSource", wire.Unregistration(name=source.name))

    def forward_writer(self, method: str, writer_id: int, local_buffer: int) -> None:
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
        """Stop the instances whose time is up while their host is cut off and cannot stop them.

        Their data stays in the queue for that host.
        """
        self._stop_if_overdue(list(self._instances), silence)

    def _stop_if_overdue(self, local_ids: list[int], silence: float) -> None:
        for local_id in local_ids:
            instance = self._instances[local_id]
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
        """Forward one buffer's chunks straight from shared memory, without parsing a Commit.

        This is the fast path. Returns False, and sends nothing, if the queue has no room.
        """
        if not self._admit(len(named) * shared.page_size):
            return False
        if report := self._overflow.take_report():
            self._transmit(report)
        target = self._host_buffers[local_buffer]
        for part in shared.reader.pack(named, target, MAX_PAYLOAD, self._pads):
            self._commit(part)
        return True

    def forward(self, commit: wire.Commit) -> None:
        """Forward a Commit with the host's buffer ids, or drop its chunks if the queue is full."""
        for field in commits.ROUTED_FIELDS:
            for entry in getattr(commit, field):
                entry.target_buffer = self._host_buffers[entry.target_buffer]
        if self._admit(commit.ByteSize()):
            if self._pads:
                for chunk in commit.chunks:
                    chunk.data = chunk.data.ljust(min(chunk.capacity, chunks.MAX_SIZE), b"\0")
            self._send(commit)
        else:
            last = self._ending or self._producer.channel.closed.is_set()
            self._transmit(self._overflow.drop(commit, last=last))
        if commit.chunks and not commit.chunks[0].HasField("page"):
            self._overflow.remember_scraped(commit)

    def _admit(self, size: int) -> bool:
        return self._overflow.admit(size)

    def _send(self, commit: wire.Commit) -> None:
        if report := self._overflow.take_report():
            self._transmit(report)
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

    def _handle_command(self, command: wire.Command) -> None:
        if self not in self._producer.forwarders:
            return
        match command.WhichOneof("kind"):
            case "memory":
                self._page_size = command.memory.page_size_kb * 1024
            case "setup":
                self._set_up(command.setup)
            case "start":
                self._start(self._set_up(command.start), command.start.remaining_ms)
            case "stop":
                self._ask_to_stop(command.stop.instance_id)
            case "flush":
                self._flush(command.flush)
            case "clear_incremental_state":
                ids = wire.Command.Instances(
                    instance_ids=self._local(command.clear_incremental_state)
                )
                self._producer.command(wire.Command(clear_incremental_state=ids))

    def _set_up(self, asked: wire.Command.Instance) -> int:
        """Return the instance's local id, and set it up first if it is new."""
        if local_id := self._local_instances.get(asked.instance_id):
            return local_id
        self._make_room()
        config = asked.config
        config.target_buffer = self._local_buffer(config.target_buffer)
        # Every host numbers its first session 1, and a producer groups its sources by that id. So
        # the id is made unique to this host.
        config.tracing_session_id = self._host_number << 32 | config.tracing_session_id & 0xFFFFFFFF
        local_id = self._add_instance(asked.instance_id, config)
        self._local_instances[asked.instance_id] = local_id
        return local_id

    def _add_instance(self, host_id: int, config: wire.SourceConfig) -> int:
        local_id = self._producer.new_instance_id(self)
        self._instances[local_id] = _Instance(host_id, config)
        self._producer.announce_memory(page_size=self._page_size)
        self._producer.command(wire.Command(setup={"instance_id": local_id, "config": config}))
        return local_id

    def _start(self, local_id: int, remaining_ms: int) -> None:
        self._set_deadline(local_id, remaining_ms)
        start = wire.Command.Instance(instance_id=local_id, config=self._instances[local_id].config)
        if remaining_ms:
            start.remaining_ms = remaining_ms
        self._producer.command(wire.Command(start=start))

    def _set_deadline(self, local_id: int, remaining_ms: int) -> None:
        if remaining_ms:
            self._instances[local_id].deadline = time.monotonic() + remaining_ms / 1000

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
            # Scrape before the flush as well, since a frozen producer will not answer.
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
        self._local_instances.pop(instance.host_id, None)
        del self._producer.instance_owners[local_id]
        buffer = instance.config.target_buffer
        if all(it.config.target_buffer != buffer for it in self._instances.values()):
            self._idle_buffers.append(buffer)
        if len(self._idle_buffers) > _IDLE_BUFFERS:
            oldest = self._idle_buffers.popleft()
            del self._local_buffers[self._host_buffers.pop(oldest)]
            del self._producer.buffer_owners[oldest]
