"""One producer as one host sees it.

A replay is an ordinary producer connection to the host. It says hello and registers what the real
producer has registered; then it passes commands down and chunks up, changing only the ids.
"""

from collections import deque
from dataclasses import dataclass

from fleettrace.ipc import commits
from fleettrace.ipc.client import Proxy
from fleettrace.ipc.framing import ProtocolError
from fleettrace.wire import frame_pb2
from fleettrace.wire import producer_pb2 as wire
from fleettrace_relay.producers import Producer
from fleettrace_relay.uplinks import MAX_QUEUED, QUIET_RESERVE, Uplink

_MAX_INSTANCES = 1024
_QUIET_SHARE = 1 << 20
_IDLE_BUFFERS = 64
"""Buffers stay routed for a while after their last instance, for writers that finish late."""


@dataclass
class _Instance:
    host_id: int
    config: wire.SourceConfig
    """With the ids that the producer knows."""
    stopping: bool = False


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
        self._dropped: dict[tuple[int, int], wire.Commit.Loss] = {}
        self._queued = 0
        """Bytes sent since the queue to the host was last short."""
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
            self._producer.scrape([instance.config.target_buffer])
            self._send(wire.Commit())
            notification = wire.Notification(instance_id=instance.host_id)
            self._port.send("NotifyDataSourceStopped", notification)
            self._forget(local_id)

    def forward(self, commit: wire.Commit) -> None:
        for field in commits.ROUTED_FIELDS:
            for entry in getattr(commit, field):
                entry.target_buffer = self._host_buffers[entry.target_buffer]
        if not self._admit(commit.ByteSize()):
            self._drop(commit)
            return
        if not self._uplink.is_link:
            for chunk in commit.chunks:
                # A stock host wants a chunk that comes again to have the size that it had.
                chunk.data = chunk.data.ljust(chunk.capacity, b"\0")
        self._send(commit)

    def _admit(self, size: int) -> bool:
        backlog = self._uplink.backlog
        if backlog < _QUIET_SHARE:
            self._queued = 0
        reserve = QUIET_RESERVE if self._queued < _QUIET_SHARE else 0
        if backlog > MAX_QUEUED + reserve:
            return False
        self._queued += size
        return True

    def _drop(self, commit: wire.Commit) -> None:
        """The producer is never made to wait. The host is told what it missed when it can be."""
        for chunk in commit.chunks:
            if not chunk.incomplete:
                self._count(chunk.target_buffer, wire.Commit.Loss.RELAY_FULL, 1, len(chunk.data))
        for end in commit.flow_ends:
            self._count(end.target_buffer, wire.Commit.Loss.RELAY_FULL, 1, end.ByteSize())
        for loss in commit.losses:
            self._count(loss.target_buffer, loss.cause, loss.count, loss.size)

    def _count(self, buffer: int, cause: wire.Commit.Loss.Cause, count: int, size: int) -> None:
        loss = self._dropped.setdefault(
            (buffer, cause), wire.Commit.Loss(target_buffer=buffer, cause=cause)
        )
        loss.count += count
        loss.size += size

    def _send(self, commit: wire.Commit) -> None:
        commit.losses.extend(self._dropped.values())
        self._dropped.clear()
        if commit.ListFields():
            for part in commits.fitted(commit):
                self._port.send("CommitData", part)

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
                self._producer.command(wire.Command(start=self._set_up(command.start)))
            case "stop":
                self._stop(command.stop.instance_id)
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

    def _stop(self, host_id: int) -> None:
        if local_id := self._local_instances.get(host_id):
            instance = self._instances[local_id]
            instance.stopping = True
            self._producer.command(wire.Command(stop={"instance_id": local_id}))
            if not any(it.will_notify_on_stop for it in self._sources_of(local_id)):
                self.stopped(local_id)

    def _flush(self, asked: wire.Command.Instances) -> None:
        flush_id = asked.flush_id

        def answer() -> None:
            self._producer.scrape(self._host_buffers)
            self._send(wire.Commit(flush_id=flush_id))

        ids = [
            it
            for it in self._local(asked)
            if any(map(self._producer.needs_flush, self._sources_of(it)))
        ]
        if ids:
            # Scraped now as well, since a frozen producer will not answer.
            self._producer.scrape(self._host_buffers)
            self._producer.flush(ids, asked.flush_flags, answer)
        else:
            answer()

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
