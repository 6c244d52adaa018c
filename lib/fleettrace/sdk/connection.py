"""The SDK as a producer: a thread that stays connected, and a Sequence for each session."""

import asyncio
import atexit
import contextlib
import os
import threading

from fleettrace.ipc import addresses
from fleettrace.ipc.producer_port import MAX_TRIGGERS
from fleettrace.ipc.server import MAX_NAME
from fleettrace.messages import DataSourceConfig
from fleettrace.producer import DataSource, Producer, TraceWriter
from fleettrace.sdk import _encoding, identity, tracks
from fleettrace.sdk.categories import Categories
from fleettrace.wire.producer_pb2 import Commit

_EXIT_TIMEOUT = 1.0
_PERIOD = 0.1


class _TrackEvents(DataSource):
    name = "track_event"

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        super().__init__(config, writer)
        options = DataSourceConfig.FromString(config).track_event_config
        self._loop = asyncio.get_running_loop()
        self._sequence = _encoding.Sequence(
            writer.chunks.write,
            self._commit_soon,
            Categories(options.enabled_categories, options.disabled_categories),
            pid=writer.pid,
            uuid_base=identity.uuid_base,
            with_arguments=not options.filter_debug_annotations,
        )

    async def start(self) -> None:
        self._sequence.flow_ends = []
        self._sequence.attach()

    async def record(self) -> None:
        """The program's own threads write the packets."""
        while True:
            await asyncio.sleep(_PERIOD)
            await self.flush()

    async def flush(self) -> None:
        await self._describe_threads()
        ends, self._sequence.flow_ends = self._sequence.flow_ends, []
        self.writer.tell_flows(
            Commit.FlowEnd(
                timestamp=time,
                name=name[:256].encode(errors="replace"),
                passing=passing,
                ending=ending,
            )
            for time, name, passing, ending in ends
        )
        count, size = self._sequence.dropped, self._sequence.dropped_bytes
        if count:
            self._sequence.dropped -= count
            self._sequence.dropped_bytes -= size
            self.writer.lose(Commit.Loss.PRODUCER_FULL, count, size)

    async def finish(self) -> None:
        await self._describe_threads()
        self._sequence.detach()
        await self.flush()

    def clear_incremental_state(self) -> None:
        self._sequence.renew()

    async def _describe_threads(self) -> None:
        """They stay listed until they are described, in case this is cancelled."""
        waiting = self._sequence.undescribed[:]
        if unknown := [it for it in waiting if it.outer_tid is None]:
            connection = threading.current_thread()
            assert isinstance(connection, _Connection)
            tids = await connection.producer.resolve_threads([it.tid for it in unknown])
            for thread, tid in zip(unknown, tids, strict=True):
                thread.outer_tid = tid
        for thread in waiting:
            if thread in self._sequence.undescribed:
                self._sequence.undescribed.remove(thread)
                if not self._sequence.describe(thread):
                    self._sequence.undescribed.append(thread)

    def _commit_soon(self) -> None:
        if self.writer.chunks.finished:
            with contextlib.suppress(RuntimeError):  # The loop has just closed.
                self._loop.call_soon_threadsafe(self.writer.commit)


class _Connection(threading.Thread):
    def __init__(self, name: str, socket: str | None, buffer_size: int) -> None:
        super().__init__(name="fleettrace", daemon=True)
        self.settings = (name, socket, buffer_size)
        self.producer = Producer(
            name, [_TrackEvents], socket_name=socket, memory_size=buffer_size, page_size=32 << 10
        )
        self._triggers: set[str] = set()
        self._loop = asyncio.SelectorEventLoop()
        self._task = self._loop.create_task(self.producer.run())

    def run(self) -> None:
        with contextlib.closing(self._loop), contextlib.suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._task)

    def trigger(self, name: str) -> None:
        """Those that come faster than the thread can send them count as one."""
        if name not in self._triggers and len(self._triggers) < MAX_TRIGGERS:
            self._triggers.add(name)
            with contextlib.suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._send_trigger, name)

    def _send_trigger(self, name: str) -> None:
        self._triggers.discard(name)
        self.producer.trigger(name)

    def close(self) -> None:
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._task.cancel)
        self.join(_EXIT_TIMEOUT)


_current: list[_Connection] = []
_inherited: list[_Connection] = []
"""Kept after a fork, since cleaning up the parent's loop would disturb the parent."""


def connect(
    name: str | None = None, *, socket: str | None = None, buffer_size: int = 4 << 20
) -> None:
    """Offer this process to the node's sessions, now or whenever a relay appears. Returns at once.

    `name` is the producer's and the process's. The socket is by default where Perfetto's own
    producers look. `buffer_size` is what may wait for the relay, in multiples of 32 KiB.
    """
    if socket is not None:
        addresses.parse(socket)
    if not _current:
        tracks.PROCESS.name = name or tracks.PROCESS.name
        pages = max(buffer_size >> 15, 2)
        _current.append(_Connection(tracks.PROCESS.name[:MAX_NAME], socket, pages << 15))
        _current[0].start()


def trigger(name: str) -> None:
    """Fire the trigger of this name, in each session that records this process and has one."""
    if not 0 < len(name.encode()) <= MAX_NAME:
        raise ValueError(f"name: a trigger's must have 1 to {MAX_NAME} bytes")
    if _current:
        _current[0].trigger(name)


@atexit.register
def disconnect() -> None:
    """Hand over the last events, waiting up to a second. This happens by itself at exit."""
    if _current:
        _current.pop().close()


def _after_fork() -> None:
    if _current:
        parents = _current.pop()
        _inherited.append(parents)
        parents.producer.disown()
        name, socket, buffer_size = parents.settings
        connect(name, socket=socket, buffer_size=buffer_size)


os.register_at_fork(after_in_child=_after_fork)
