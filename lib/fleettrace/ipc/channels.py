"""Channels: ordered, whole messages between two peers.

asyncio's transports cannot pass file descriptors, which shared memory and trace files need, so the
socket channel drives its socket itself.
"""

import abc
import array
import asyncio
import contextlib
import logging
import os
import socket
import struct
from collections import deque
from collections.abc import Callable
from typing import Any, Self

from google.protobuf.message import DecodeError

from fleettrace.ipc.coalescing import Coalescer
from fleettrace.ipc.framing import Decoder, ProtocolError, prefixed

log = logging.getLogger(__name__)

MAX_BACKLOG = 4 << 20
READ_SIZE = 768 << 10
_FD_SPACE = socket.CMSG_LEN(array.array("i").itemsize)
_TCP_RTO_MAX_MS = 44
_CREDENTIALS = struct.Struct("iii")  # Signed, as Perfetto's pid and uid fields are.


class Channel(abc.ABC):
    def __init__(self) -> None:
        self.on_message: Callable[[bytes], None] = lambda message: None
        self.closed = asyncio.Event()
        self.close_reason = ""
        self.credentials: tuple[int, int] | None = None
        """The peer's pid and uid as the kernel tells them. Only a UNIX socket has these."""
        self.identity: str | None = None
        """Who the peer's certificate says that it is."""
        self._close_callbacks: list[Callable[[Any], None]] = []

    @abc.abstractmethod
    def send(self, message: bytes, fd: int | None = None) -> None:
        """Never waits. A closed channel ignores it. The caller keeps `fd`."""

    @property
    @abc.abstractmethod
    def backlog(self) -> int:
        """Bytes that wait to be sent."""

    async def drained(self) -> None:  # noqa: B027 - only a socket of its own can tell
        """Wait until the kernel has all that was sent, or the channel is closed."""

    @property
    def silence(self) -> float:
        """Seconds since a link that is overdue was last heard. Only a link outlives a cut."""
        return 0.0

    async def caught_up(self, patience: float) -> None:  # noqa: B027 - likewise
        """Wait out a link's cut and its queues, until it has been silent for `patience`."""

    @abc.abstractmethod
    def _release(self) -> None: ...

    def take_fd(self) -> int | None:
        """The descriptor that the peer sent last. The caller must close it."""
        return None

    def when_closed(self, callback: Callable[[Self], None]) -> None:
        """Callbacks run from the event loop, never inside the call that closed the channel."""
        if self.closed.is_set():
            asyncio.get_running_loop().call_soon(callback, self)
        else:
            self._close_callbacks.append(callback)

    def close(self, reason: str = "closed") -> None:
        if self.closed.is_set():
            return
        self.close_reason = reason
        self.closed.set()
        self._release()
        self.on_message = lambda message: None
        for callback in self._close_callbacks:
            asyncio.get_running_loop().call_soon(callback, self)
        self._close_callbacks.clear()

    def deliver(self, message: bytes) -> None:
        """Whatever a message causes, it costs this channel only."""
        try:
            self.on_message(message)
        except (ProtocolError, DecodeError) as error:
            self._expel(str(error))
        except Exception as error:
            log.exception("failed to handle a message")
            self.close(repr(error))

    def _expel(self, reason: str) -> None:
        log.warning("closing a connection: %s", reason)
        self.close(reason)


class SocketChannel(Channel):
    def __init__(self, sock: socket.socket) -> None:
        super().__init__()
        self.decoder = Decoder()
        self.max_backlog = MAX_BACKLOG
        self.on_drained: Callable[[], None] = lambda: None
        self._sock = sock
        self._loop = asyncio.get_running_loop()
        self._outbox: deque[tuple[memoryview, int | None]] = deque()
        self._backlog = 0
        self._idle = asyncio.Event()
        self._idle.set()
        self._received_fd: int | None = None
        self._coalescer: Coalescer | None = None
        sock.setblocking(False)
        if sock.family == socket.AF_UNIX:
            raw = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
            pid, uid, _ = _CREDENTIALS.unpack(raw)
            self.credentials = (pid, uid)
        elif sock.family in (socket.AF_INET, socket.AF_INET6):
            _tune_tcp(sock)
            self._coalescer = Coalescer(sock, READ_SIZE // 2, self._read)
        self._loop.add_reader(sock, self._read)

    @property
    def backlog(self) -> int:
        return self._backlog

    def send(self, message: bytes, fd: int | None = None) -> None:
        self.send_prefixed(prefixed(message), fd)

    def send_prefixed(self, message: bytes, fd: int | None = None) -> None:
        if self.closed.is_set():
            return
        data = memoryview(message)
        self._outbox.append((data, None if fd is None else os.dup(fd)))
        self._backlog += len(data)
        if self._idle.is_set():
            self._write()
        elif self._backlog > self.max_backlog:
            self._expel(f"the peer has left {self._backlog} bytes unread")

    async def drained(self) -> None:
        await self._idle.wait()

    def take_fd(self) -> int | None:
        fd, self._received_fd = self._received_fd, None
        return fd

    def hurry(self) -> None:
        """An answer is due whose time of arrival matters."""
        if self._coalescer:
            self._coalescer.hurry()

    def disown(self) -> None:
        """Close the socket without a word to the event loop, which is another process's."""
        self._sock.close()

    def _writable(self) -> None:
        self._write()
        if not self._backlog:
            self.on_drained()

    def _transmit(self, data: memoryview, fd: int | None) -> int:
        if fd is None:
            return self._sock.send(data, socket.MSG_NOSIGNAL)
        sent = socket.send_fds(self._sock, [data], [fd], socket.MSG_NOSIGNAL)
        os.close(fd)
        return sent

    def _write(self) -> None:
        while self._outbox:
            data, fd = self._outbox[0]
            try:
                sent = self._transmit(data, fd)
            except BlockingIOError:
                if self._idle.is_set():
                    self._idle.clear()
                    self._loop.add_writer(self._sock, self._writable)
                return
            except OSError:
                # The peer is gone, but its last words may be unread. Reading finds the end.
                break
            self._backlog -= sent
            if sent == len(data):
                self._outbox.popleft()
            else:
                self._outbox[0] = (data[sent:], None)
        self._empty_outbox()

    def _empty_outbox(self) -> None:
        for _, fd in self._outbox:
            if fd is not None:
                os.close(fd)
        self._outbox.clear()
        self._backlog = 0
        if not self._idle.is_set():
            self._loop.remove_writer(self._sock)
            self._idle.set()

    def _receive(self) -> bytes:
        data, ancillary, _, _ = self._sock.recvmsg(READ_SIZE, _FD_SPACE, socket.MSG_CMSG_CLOEXEC)
        for level, kind, payload in ancillary:
            if (level, kind) == (socket.SOL_SOCKET, socket.SCM_RIGHTS):
                for fd in array.array("i", payload):
                    self._drop_received_fd()
                    self._received_fd = fd
        return data

    def _read(self) -> None:
        try:
            data = self._receive()
        except BlockingIOError:
            return
        except OSError as error:
            self.close(error.strerror or str(error))
            return
        if not data:
            self.close("the peer closed the connection")
            return
        if self._coalescer:
            self._coalescer.note(len(data))
        self.decoder.feed(data)
        try:
            while not self.closed.is_set() and (message := self.decoder.next_message()) is not None:
                self.deliver(message)
        except ProtocolError as error:
            self._expel(str(error))

    def _drop_received_fd(self) -> None:
        if (fd := self.take_fd()) is not None:
            os.close(fd)

    def _release(self) -> None:
        self._loop.remove_reader(self._sock)
        if self._coalescer:
            self._coalescer.close()
            self._coalescer = None
        self._empty_outbox()
        self._drop_received_fd()
        self.on_drained = lambda: None
        self._sock.close()


def _tune_tcp(sock: socket.socket) -> None:
    """Send clock pings at once, and give up on a vanished peer after 20 s."""
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 5)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 5)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 20_000)
    # Where the kernel has it (6.15), a short cut is over within a second of its end.
    with contextlib.suppress(OSError):
        sock.setsockopt(socket.IPPROTO_TCP, _TCP_RTO_MAX_MS, 1000)
