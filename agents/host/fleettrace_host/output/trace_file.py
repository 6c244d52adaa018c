"""Writes a session into a file, which always ends on a whole packet.

Compressing and writing happen in a thread. Meanwhile the buffers go on filling, so a slow disk
never blocks a producer. Once a buffer is full, it drops its oldest data, or with `push_back` makes
the relays queue theirs. On a full disk a write is retried until `disk_full_timeout`, so until then
it acts like a slow disk.
"""

import asyncio
import contextlib
import errno
import logging
import os
import time
from collections.abc import Awaitable, Callable
from typing import BinaryIO

from fleettrace_common.ipc.backpressure import Backpressure
from fleettrace_common.sources import configs
from fleettrace_common.traces import encoding
from fleettrace_common.traces.messages import TraceConfig
from fleettrace_host.machines.stats import LossCause
from fleettrace_host.output.trace_reader import TraceReader
from fleettrace_host.service.session import End

log = logging.getLogger(__name__)

DISK_FULL_TIMEOUT = 30.0

_READ_SIZE = 4 << 20
_WRITE_SIZE = 256 << 10
"""Larger writes get huge pages of cache, which a virtual machine is slow to provide."""
_MAX_PIECES = os.sysconf("SC_IOV_MAX")
_LONGEST_PAUSE = 2.0
_FINAL_PACKETS_ROOM = 4 << 10
"""The bytes kept free under the size limit for the last clock snapshots and the stats."""


class TraceFile:
    def __init__(self, reader: TraceReader, file: BinaryIO) -> None:
        """The file is closed when the session has been written."""
        self.size = 0
        self.error = ""
        self.disk_full_timeout = DISK_FULL_TIMEOUT
        """For how many seconds a write is retried on a full disk."""
        self.retry_reason = ""
        """Why a write is being retried, or empty if none is."""
        self.lock = asyncio.Lock()
        """While this lock is held, every packet is either in a buffer or in the file."""
        self.reader = reader
        self._session = reader.session
        self._config = reader.session.config
        self._file = file
        self._limit = self._config.max_file_size_bytes or 1 << 63
        self.early_end: LossCause | None = None
        """Why the file takes no more data."""
        self._backpressure = Backpressure()

    def push_back(self, backpressure: Backpressure) -> None:
        """Make the links wait while a buffer is full. They must serve no other session."""
        self._backpressure = backpressure
        backpressure.is_behind = self._is_behind
        for buffer in self._session.buffers:
            buffer.add_headroom()

    def _is_behind(self) -> bool:
        return not self.early_end and any(it.is_full for it in self._session.buffers)

    async def write_session(
        self, add: Callable[["TraceFile"], Awaitable[None]] | None = None
    ) -> None:
        """Write the whole session: as it goes with write_into_file, and else at its end.

        `add` can write more, once the session has ended.
        """
        session, config = self._session, self._config
        period = configs.write_period_ms(config) / 1000
        while config.write_into_file and not self.early_end and not session.ended.is_set():
            await session.wait_for_data(period)
            await self.drain()
        await session.ended.wait()
        if add:
            await add(self)
        await self.drain()
        if self.early_end:
            for buffer in self.reader.buffers:
                buffer.abandon(self.early_end)
        async with self.lock:
            await self._write([self.reader.final_packets()])
            self._file.close()

    @property
    def _fd(self) -> int:
        return self._file.fileno()

    async def begin_with(self, other: "TraceFile") -> None:
        """Copy what `other` has written. The caller must hold its lock. Raises OSError."""
        await asyncio.to_thread(self._copy, other)
        self.size = other.size
        self.reader.continue_from(other.reader)

    def _copy(self, other: "TraceFile") -> None:
        end = os.lseek(other._fd, 0, os.SEEK_CUR)
        offset = end - other.size
        while offset < end:
            if not (sent := os.sendfile(self._fd, other._fd, offset, end - offset)):
                raise OSError(errno.EIO, "the session's file is shorter than what was written")
            offset += sent

    async def drain(self) -> None:
        """Write what the buffers hold."""
        more = True
        while more and not self.early_end:
            # The lock is released between writes, so that a backlog delays no checkpoint.
            async with self.lock:
                more = await self._write_some()

    async def _write_some(self) -> bool:
        """Move some of the buffers' data to the file. Returns whether they held more."""
        service_packets = self.reader.service_packets()
        reserved = min(_FINAL_PACKETS_ROOM, self._limit // 4) + len(service_packets)
        room = self._limit - self.size - reserved
        batches = self.reader.read_batches(min(room, _READ_SIZE), at_least_one=room > _READ_SIZE)
        more = not self.reader.drained
        # The links' data is taken in while a thread compresses and writes this.
        asyncio.get_running_loop().call_soon(self._backpressure.resume)
        failure = await self._write([service_packets, *(batch.data for batch in batches)])
        for batch in batches:
            if failure:
                batch.lose(failure)
            else:
                batch.count_delivered()
        if failure or (more and not batches):
            self.early_end = failure or LossCause.SIZE_LIMIT
            full = self.early_end is LossCause.SIZE_LIMIT
            self._session.stop(End.SIZE_LIMIT if full else End.WRITE_FAILED)
            self._backpressure.resume()
        return more

    async def _write(self, pieces: list[bytes]) -> LossCause | None:
        """Write all of the pieces or none. Returns the cause if none were written."""
        if not any(pieces):
            return None
        if configs.is_compressed(self._config):
            pieces = await asyncio.to_thread(encoding.compressed, pieces)
        size = sum(map(len, pieces))
        if self.size + size > self._limit:
            return LossCause.SIZE_LIMIT
        began, pause = time.monotonic(), 0.05
        while error := await asyncio.to_thread(self._append, pieces):
            message = f"cannot write the trace file: {error.strerror}"
            if not self.retry_reason:
                log.error("%s", message)
            no_retry = self.error or self._session.end_reason is End.TERMINATED
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            if no_retry or not full or time.monotonic() - began >= self.disk_full_timeout:
                self.error, self.retry_reason = message, ""
                return LossCause.WRITE_FAILED
            self.retry_reason = message
            await asyncio.sleep(pause)
            pause = min(pause * 2, _LONGEST_PAUSE)
        self.retry_reason = ""
        self.size += size
        return None

    def _append(self, pieces: list[bytes]) -> OSError | None:
        written = 0
        try:
            for group in encoding.groups(pieces, _WRITE_SIZE, _MAX_PIECES):
                end = written + sum(map(len, group))
                written += os.writev(self._fd, group)
                while written < end:
                    written += os.write(self._fd, b"".join(group)[written - end :])
            if self._config.fflush_post_write == TraceConfig.FFLUSH_ENABLED:
                os.fdatasync(self._fd)
        except OSError as error:
            with contextlib.suppress(OSError):
                os.ftruncate(self._fd, os.lseek(self._fd, -written, os.SEEK_CUR))
            return error
        return None
