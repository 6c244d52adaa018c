"""The server side of ProducerPort, the service through which producers send trace data.

The host and the relay both offer it. This class does what they have in common: the handshake, the
list of data sources, and shared memory. A subclass gets each chunk as bytes inside a Commit,
whether it came through shared memory or the socket, unless the subclass takes it earlier in
`skimmed` or `streamed`.
"""

import abc
import logging
import os
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass

from fleettrace_common.ipc import threads
from fleettrace_common.ipc.channels import Channel
from fleettrace_common.ipc.framing import ProtocolError
from fleettrace_common.ipc.server import Call, Peer, Port, checked_name, method
from fleettrace_common.shm import chunks, memory
from fleettrace_common.shm._reading import sole_target
from fleettrace_common.wire import frame_pb2
from fleettrace_common.wire import producer_pb2 as wire

log = logging.getLogger(__name__)

SERVICE = "ProducerPort"
MAX_SOURCES = 256
MAX_NODE_PRODUCERS = 1024
MAX_NODE_SOURCES = 4096
MAX_NODE_DESCRIPTORS = 16 << 20
MAX_TRIGGERS = 256
MAX_THREADS = 10_000


@dataclass
class Quota:
    """Counts what all the producers of one machine use, so that it can be limited."""

    producers: int = 0
    sources: int = 0
    descriptor_bytes: int = 0

    def count(self, source: wire.Descriptor, sign: int) -> None:
        self.sources += sign
        self.descriptor_bytes += sign * source.ByteSize()


class ProducerPort(Port, abc.ABC):
    def __init__(self, channel: Channel, peer: Peer, quota: Quota) -> None:
        if quota.producers >= MAX_NODE_PRODUCERS:
            raise ProtocolError(f"a machine may have {MAX_NODE_PRODUCERS} producers")
        super().__init__(channel, peer)
        quota.producers += 1
        self._quota = quota
        self.hello = wire.Hello()
        self.sources: list[wire.Descriptor] = []
        self.writers: dict[int, int] = {}
        """The target buffer of each registered writer."""
        self._initialized = False
        self._commands: Call | None = None
        self._memory: memory.SharedMemory | None = None
        self._memory_announced = False
        self._thread_lookups = threads.Lookups()

    @property
    def name(self) -> str:
        return self.hello.producer_name

    @property
    def ready(self) -> bool:
        """Whether `connected` has been called."""
        return self._commands is not None

    @abc.abstractmethod
    def connected(self) -> None:
        """Called once the producer is initialized and listens. It may have sources already."""

    @abc.abstractmethod
    def departed(self) -> None:
        """Called last, if `connected` was. The producer's memory can still be scraped."""

    @abc.abstractmethod
    def source_registered(self, source: wire.Descriptor) -> None: ...

    @abc.abstractmethod
    def source_unregistered(self, source: wire.Descriptor) -> None: ...

    def source_updated(self, source: wire.Descriptor) -> None:
        """Called after the producer has updated this descriptor, which is changed in place."""

    @abc.abstractmethod
    def writer_registered(self, writer_id: int, target_buffer: int) -> None: ...

    @abc.abstractmethod
    def writer_unregistered(self, writer_id: int, target_buffer: int) -> None: ...

    @abc.abstractmethod
    def committed(self, commit: wire.Commit) -> None: ...

    @abc.abstractmethod
    def instance_started(self, instance_id: int) -> None: ...

    @abc.abstractmethod
    def instance_stopped(self, instance_id: int) -> None: ...

    @abc.abstractmethod
    def triggered(self, names: list[str], pod_uid: str) -> None:
        """`pod_uid` is what the caller claims."""

    def sync_sessions(self, then: Callable[[], None]) -> None:
        """Call `then` once each running session has started those of the sources that it wants."""
        then()

    def skimmed(self, serialized: bytes) -> int:
        """Let a subclass handle the start of a serialized Commit without parsing it.

        Returns how many bytes it handled, which must be whole fields.
        """
        return 0

    def streamed(
        self, target: int, named: Sequence[wire.Commit.Chunk], shared: memory.SharedMemory
    ) -> bool:
        """Let a subclass take one buffer's chunks straight from memory. Returns whether it did."""
        return False

    def needs_flush(self, source: wire.Descriptor) -> bool:
        """Return whether this data source must be asked to flush.

        A `no_flush` source needs it too if its producer has no shared memory and scraping is on.
        Such a producer scrapes its own chunks, but only when it is asked to flush.
        """
        inline = self.channel.credentials is None
        return not source.no_flush or (inline and self.hello.scraping == wire.Hello.SCRAPING_ON)

    def command(self, command: wire.Command, fd: int | None = None) -> None:
        if self._commands:
            self._commands.reply(command, more=True, fd=fd)

    def announce_memory(self, size: int = 0, page_size: int = 0) -> None:
        """Set up the producer's shared memory. Call this before starting its first data source.

        It is not done on connection, so that an idle producer costs no memory.
        """
        if self._memory_announced:
            return
        self._memory_announced = True
        size, page_size = memory.usable_sizes(
            size or self.hello.memory_size_hint, page_size or self.hello.page_size_hint
        )
        fd = None
        if self._memory:
            page_size = self._memory.page_size
        elif self.channel.credentials:
            fd = memory.create_file(size)
        try:
            if fd is not None:
                self._memory = memory.SharedMemory.serve(fd, page_size)
            self.command(wire.Command(memory={"page_size_kb": page_size // 1024}), fd)
        finally:
            if fd is not None:
                os.close(fd)

    def scrape(self, buffers: Container[int]) -> None:
        """Commit, on the producer's behalf, what it has written for these buffers so far."""
        if self._memory is None or self.hello.scraping == wire.Hello.SCRAPING_OFF:
            return
        commit = wire.Commit()
        for copy in self._memory.scrape():
            target = self.writers.get(chunks.writer_of(copy.data))
            if target is not None and target in buffers:
                commit.chunks.add(
                    target_buffer=target,
                    data=copy.data,
                    capacity=copy.capacity,
                    incomplete=not copy.complete,
                )
        if commit.chunks:
            self.committed(commit)

    def disconnected(self) -> None:
        try:
            if self.ready:
                self.departed()
        finally:
            self._quota.producers -= 1
            for source in self.sources:
                self._quota.count(source, -1)
            if self._memory:
                self._memory.close()
                self._memory = None

    @method("InitializeConnection", wire.Hello)
    def _initialize(self, hello: wire.Hello, call: Call) -> None:
        if self._initialized:
            call.reject()
            return
        checked_name(hello.producer_name, "producer name")
        checked_name(hello.sdk_version, "SDK version")
        hello.DiscardUnknownFields()
        self._initialized = True
        self.hello = hello
        if hello.provides_memory and (fd := self.channel.take_fd()) is not None:
            try:
                self._memory = memory.SharedMemory.adopt(fd, hello.page_size_hint)
            except (ValueError, OSError) as error:
                log.warning("not using the memory of producer %r: %s", self.name, error)
            finally:
                os.close(fd)
        call.reply(
            wire.Welcome(
                uses_provided_memory=self._memory is not None,
                direct_patching=True,
                pid=self.peer.pid,
                inline_chunks=self.channel.credentials is None,
            )
        )

    @method("GetAsyncCommand", frame_pb2.Empty)
    def _listen(self, _: frame_pb2.Empty, call: Call) -> None:
        if not self._initialized or self._commands:
            call.reject()
            return
        self._commands = call
        if self._memory:
            self.announce_memory()
        self.connected()

    @method("RegisterDataSource", wire.Registration)
    def _register(self, registration: wire.Registration, call: Call) -> None:
        source = registration.source
        if error := self._why_not_register(source):
            log.warning("producer %r: %s", self.name, error)
            call.reply(wire.Registered(error=error))
            return
        self.sources.append(source)
        self._quota.count(source, 1)
        call.reply()
        if self.ready:
            self.source_registered(source)

    def _why_not_register(self, source: wire.Descriptor) -> str | None:
        if not self._initialized:
            return "InitializeConnection must come before RegisterDataSource"
        if not checked_name(source.name, "data source name"):
            return "a data source needs a name"
        if len(self.sources) >= MAX_SOURCES:
            return f"{source.name} is refused: a producer may have {MAX_SOURCES} data sources"
        if self._quota.sources >= MAX_NODE_SOURCES:
            return f"{source.name} is refused: a machine may have {MAX_NODE_SOURCES} data sources"
        if self._is_too_large(source):
            return (
                f"{source.name} is refused: a machine's data sources may take "
                f"{MAX_NODE_DESCRIPTORS} bytes to describe"
            )
        if source.id and any(other.id == source.id for other in self.sources):
            return f"{source.name} is refused: the id {source.id} is in use"
        return None

    def _is_too_large(self, source: wire.Descriptor) -> bool:
        return self._quota.descriptor_bytes + source.ByteSize() > MAX_NODE_DESCRIPTORS

    @method("UpdateDataSource", wire.Registration)
    def _update(self, registration: wire.Registration, call: Call) -> None:
        new = registration.source
        if self._is_too_large(new):
            call.reject()
            return
        for source in self.sources:
            if new.id and (source.id, source.name) == (new.id, new.name):
                self._quota.descriptor_bytes += new.ByteSize() - source.ByteSize()
                source.CopyFrom(new)
                self.source_updated(source)
        call.reply()

    @method("UnregisterDataSource", wire.Unregistration)
    def _unregister(self, unregistration: wire.Unregistration, call: Call) -> None:
        for index, source in enumerate(self.sources):
            if source.name == unregistration.name:
                self._quota.count(self.sources.pop(index), -1)
                self.source_unregistered(source)
                break
        call.reply()

    @method("RegisterTraceWriter", wire.Writer)
    def _register_writer(self, writer: wire.Writer, call: Call) -> None:
        if not 0 < writer.writer_id <= chunks.MAX_WRITER_ID:
            raise ProtocolError(f"the writer id {writer.writer_id} is out of range")
        self.writers[writer.writer_id] = writer.target_buffer
        self.writer_registered(writer.writer_id, writer.target_buffer)
        call.reply()

    @method("UnregisterTraceWriter", wire.Writer)
    def _unregister_writer(self, writer: wire.Writer, call: Call) -> None:
        if (target := self.writers.pop(writer.writer_id, None)) is not None:
            self.writer_unregistered(writer.writer_id, target)
        call.reply()

    @method("CommitData", bytes)
    def _commit(self, serialized: bytes, call: Call) -> None:
        if not self._memory and not (serialized := serialized[self.skimmed(serialized) :]):
            call.reply()
            return
        commit = wire.Commit.FromString(serialized)
        if self._memory and (named := commit.chunks):
            target = sole_target(named)
            if target >= 0 and self.streamed(target, named, self._memory):
                commit.ClearField("chunks")
            else:
                _fetch(named, self._memory)
        if commit.chunks or commit.ByteSize():
            self.committed(commit)
        call.reply()

    @method("NotifyDataSourceStarted", wire.Notification)
    def _started(self, notification: wire.Notification, call: Call) -> None:
        self.instance_started(notification.instance_id)
        call.reply()

    @method("NotifyDataSourceStopped", wire.Notification)
    def _stopped(self, notification: wire.Notification, call: Call) -> None:
        self.instance_stopped(notification.instance_id)
        call.reply()

    @method("ActivateTriggers", wire.Triggers)
    def _trigger(self, triggers: wire.Triggers, call: Call) -> None:
        if len(triggers.names) > MAX_TRIGGERS:
            raise ProtocolError(f"more than {MAX_TRIGGERS} triggers are activated at once")
        if self._initialized:
            names = [checked_name(name, "trigger name") for name in triggers.names]
            self.triggered(names, checked_name(triggers.pod_uid, "pod's uid"))
        call.reply()

    @method("ResolveThreads", wire.Threads)
    def _resolve(self, asked: wire.Threads, call: Call) -> None:
        """Translate the producer's thread ids to the node's."""
        tids = asked.tids[:MAX_THREADS]

        def answer(ids: dict[int, int]) -> None:
            call.reply(wire.Threads(tids=[ids.get(it, 0) for it in tids]))

        if not self.channel.credentials:
            answer({})
        elif not self._thread_lookups.ask(self.peer.pid, answer):
            call.reject()

    @method("Sync", frame_pb2.Empty)
    def _sync(self, _: frame_pb2.Empty, call: Call) -> None:
        call.reply()

    @method("SyncSessions", frame_pb2.Empty)
    def _sync_sessions(self, _: frame_pb2.Empty, call: Call) -> None:
        self.sync_sessions(call.reply)


def _fetch(named: Iterable[wire.Commit.Chunk], shared: memory.SharedMemory) -> None:
    """Copy each chunk's data from shared memory. A missing one stays empty; the host counts it."""
    for chunk in named:
        if not chunk.HasField("data"):
            chunk.ClearField("incomplete")
            if copy := shared.reader.take(chunk.page, chunk.index):
                chunk.data = copy.data
                chunk.capacity = copy.capacity
