"""A producer's connection to the service: registers its data sources, and runs commands."""

import asyncio
import contextlib
import logging
import mmap
import os
from collections.abc import Iterable

from fleettrace.producer.instances import Instance
from fleettrace.producer.sources import DataSource
from fleettrace.producer.writer import TraceWriter
from fleettrace_common.ipc import addresses, commits, producer_port, sockets
from fleettrace_common.ipc.channels import Channel, SocketChannel
from fleettrace_common.ipc.client import Client, Proxy
from fleettrace_common.ipc.framing import ProtocolError
from fleettrace_common.linux import machine
from fleettrace_common.runtime import waiting
from fleettrace_common.shm import chunks, memory
from fleettrace_common.wire import frame_pb2
from fleettrace_common.wire import producer_pb2 as wire

log = logging.getLogger(__name__)

_FIRST_RETRY = 0.05
_LONGEST_RETRY = 1.0
_STOP_TIMEOUT = 5.0
_LONGEST_BACKLOG = 1 << 20


class Producer:
    def __init__(
        self,
        name: str,
        sources: Iterable[type[DataSource]],
        *,
        socket_name: str | None = None,
        memory_size: int = 1 << 20,
        page_size: int = memory.DEFAULT_PAGE_SIZE,
    ) -> None:
        self._sources = {source.name: source for source in sources}
        self._socket_name = socket_name
        self._port: Proxy | None = None
        self._channel: SocketChannel | None = None
        self._hello = wire.Hello(
            producer_name=name,
            memory_size_hint=memory_size,
            page_size_hint=page_size,
            sdk_version=machine.VERSION,
        )

    async def run(self) -> None:
        """Stay connected until cancelled, reconnecting whenever the service goes away."""
        delay = _FIRST_RETRY
        while True:
            name = self._socket_name or addresses.producer_socket()
            try:
                channel = self._channel = await self._connect(name)
                log.info("connected to %s", name)
                reason = await self.serve(channel)
                delay = _FIRST_RETRY
            except OSError as error:
                reason = error.strerror or str(error) or "it does not answer"
                self._failed(error)
            if delay == _FIRST_RETRY:
                log.info("waiting for a relay or traced at %s: %s", name, reason)
            await asyncio.sleep(delay)
            delay = min(delay * 2, _LONGEST_RETRY)

    async def _connect(self, name: str) -> SocketChannel:
        return await sockets.connect(name)

    def _failed(self, error: OSError) -> None:
        """A subclass can learn here that an attempt to connect has failed."""

    async def _registered(self, port: Proxy, welcome: wire.Welcome) -> None:
        """A subclass can call the service here, once the data sources have been offered to it."""

    async def resolve_threads(self, tids: list[int]) -> list[int]:
        """Return these threads' ids outside this container, with 0 for any that is unknown."""
        if self._port:
            with contextlib.suppress(OSError):
                answer = await self._port.call(
                    "ResolveThreads", wire.Threads(tids=tids), wire.Threads, timeout=1
                )
                if len(answer.tids) == len(tids):
                    return list(answer.tids)
        return [0] * len(tids)

    def trigger(self, name: str) -> None:
        """Fire the named trigger. This does nothing while the producer is not connected."""
        if self._port:
            self._port.send("ActivateTriggers", wire.Triggers(names=[name]))

    def disown(self) -> None:
        """In a forked child, close the parent's socket, so the service sees the parent exit."""
        if self._channel:
            self._channel.disown()

    async def serve(self, channel: Channel) -> str:
        """Offer the data sources on one connection until it closes, and return why it closed."""
        connection = None
        try:
            port = self._port = await Client(channel).require(producer_port.SERVICE)
            welcome = await port.call("InitializeConnection", self._hello, wire.Welcome)
            connection = _Connection(port, self._sources, self._hello, welcome)
            await self._registered(port, welcome)
            await channel.closed.wait()
            return channel.close_reason
        finally:
            if connection:
                await connection.stop_all()
            channel.close()


class _Connection:
    def __init__(
        self,
        port: Proxy,
        sources: dict[str, type[DataSource]],
        hello: wire.Hello,
        welcome: wire.Welcome,
    ) -> None:
        self._port = port
        self._sources = sources
        self._hello = hello
        self._inline = welcome.inline_chunks
        self._pid = welcome.pid
        self._memory: memory.SharedMemory | None = None
        self._instances: dict[int, Instance] = {}
        self._last_writer_id = 0
        self._flush_id = 0
        self._to_flush: set[int] = set()
        self._flushing: asyncio.Task[None] | None = None
        port.stream("GetAsyncCommand", frame_pb2.Empty(), wire.Command, self._obey)
        for name, source in sources.items():
            descriptor = wire.Descriptor(
                name=name,
                will_notify_on_start=True,
                will_notify_on_stop=True,
                handles_incremental_state_clear=True,
                keeps_to_namespace=source.keeps_to_namespace or None,
            )
            port.send("RegisterDataSource", wire.Registration(source=descriptor))

    async def stop_all(self) -> None:
        for instance in self._instances.values():
            instance.stop()
        if tasks := [instance.task for instance in self._instances.values()]:
            await asyncio.wait(tasks, timeout=_STOP_TIMEOUT)

    def _obey(self, command: wire.Command) -> None:
        match command.WhichOneof("kind"):
            case "memory":
                self._attach(command.memory.page_size_kb * 1024)
            case "start":
                self._start(command.start.instance_id, command.start.config)
            case "stop":
                for instance in self._running([command.stop.instance_id]):
                    instance.stop()
            case "flush":
                self._flush_id = command.flush.flush_id
                self._to_flush.update(command.flush.instance_ids)
                if self._flushing is None or self._flushing.done():
                    self._flushing = waiting.spawn(self._flush())
            case "clear_incremental_state":
                for instance in self._running(command.clear_incremental_state.instance_ids):
                    instance.source.clear_incremental_state()

    def _running(self, instance_ids: Iterable[int]) -> list[Instance]:
        return [self._instances[it] for it in instance_ids if it in self._instances]

    async def _flush(self) -> None:
        """Run flushes one at a time, since the reply to a flush also answers all earlier ones."""
        flush_id = None
        while flush_id != self._flush_id:
            instance_ids, self._to_flush = self._to_flush, set()
            flush_id = self._flush_id
            for instance in self._running(instance_ids):
                await instance.flush()
            self._submit(wire.Commit(flush_id=flush_id))

    def _attach(self, page_size: int) -> None:
        if page_size not in memory.PAGE_SIZES:
            raise ProtocolError(f"the service asks for pages of {page_size} bytes")
        if self._inline:
            size = max(self._hello.memory_size_hint, memory.DEFAULT_SIZE)
            self._memory = memory.SharedMemory(mmap.mmap(-1, size), page_size)
        elif (fd := self._port.channel.take_fd()) is not None:
            try:
                self._memory = memory.SharedMemory.attach(fd, page_size)
            finally:
                os.close(fd)

    def _start(self, instance_id: int, config: wire.SourceConfig) -> None:
        if self._memory is None or config.name not in self._sources:
            raise ProtocolError(f"the service starts {config.name!r}, which is not set up")
        writer = TraceWriter(
            self._memory, self._writer_id(), config.target_buffer, self._submit, self._pid
        )
        registration = wire.Writer(writer_id=writer.id, target_buffer=config.target_buffer)
        self._port.send("RegisterTraceWriter", registration)
        source = self._sources[config.name](config.SerializeToString(), writer)
        self._instances[instance_id] = Instance(
            source,
            started=lambda: self._notify("NotifyDataSourceStarted", instance_id),
            stopped=lambda: self._stopped(instance_id),
        )

    def _writer_id(self) -> int:
        """Pick the next free id in a cycle, so the service cannot mistake it for a recent one."""
        taken = {instance.source.writer.id for instance in self._instances.values()}
        for _ in range(chunks.MAX_WRITER_ID):
            self._last_writer_id = self._last_writer_id % chunks.MAX_WRITER_ID + 1
            if self._last_writer_id not in taken:
                return self._last_writer_id
        raise ProtocolError("the service has started more instances than there are writer ids")

    def _stopped(self, instance_id: int) -> None:
        writer = self._instances.pop(instance_id).source.writer
        self._port.send("UnregisterTraceWriter", wire.Writer(writer_id=writer.id))
        self._notify("NotifyDataSourceStopped", instance_id)

    def _notify(self, method: str, instance_id: int) -> None:
        self._port.send(method, wire.Notification(instance_id=instance_id))

    def _submit(self, commit: wire.Commit) -> None:
        if commit.flow_ends and self._port.channel.backlog > _LONGEST_BACKLOG:
            buffer, count = commit.flow_ends[0].target_buffer, len(commit.flow_ends)
            cause = wire.Commit.Loss.FLOW_ENDS
            commit = wire.Commit(
                losses=[wire.Commit.Loss(target_buffer=buffer, cause=cause, count=count)]
            )
        if self._inline and self._memory:
            for chunk in commit.chunks:
                if copy := self._memory.reader.take(chunk.page, chunk.index):
                    chunk.data = copy.data
        for part in commits.fitted(commit):
            self._port.send("CommitData", part)
