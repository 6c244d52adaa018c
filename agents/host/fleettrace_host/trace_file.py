"""Writing a session into a file, which always ends on a whole packet.

Compressing and writing happen in a thread. Meanwhile the buffers go on filling, so a slow disk
costs data only once they are full, and never holds a producer up. A full disk is a slow one, for
as long as there is patience.
"""

import asyncio
import contextlib
import errno
import logging
import os
import time
from typing import BinaryIO

from fleettrace import configs, waiting
from fleettrace.messages import TraceConfig
from fleettrace_host import encoding
from fleettrace_host.readback import Readback
from fleettrace_host.session import End
from fleettrace_host.tallies import Cause

log = logging.getLogger(__name__)

PATIENCE = 30.0

_BATCH = 4 << 20
_WRITE_SIZE = 256 << 10
"""Larger writes get huge pages of cache, which a virtual machine is slow to provide."""
_MOST_PIECES = os.sysconf("SC_IOV_MAX")
_LONGEST_PAUSE = 2.0
_CLOSING_ROOM = 4 << 10
"""Kept free under the size limit for the last snapshots and the stats."""


class TraceFile:
    def __init__(self, readback: Readback, file: BinaryIO) -> None:
        """The file is closed when the session has been written."""
        self.size = 0
        self.error = ""
        self.patience = PATIENCE
        """For how many seconds a write is tried again on a full disk."""
        self.trouble = ""
        """Why a write is being tried again."""
        self.settled = asyncio.Lock()
        """While it is held, every packet is either in a buffer or in the file."""
        self._readback = readback
        self._session = readback.session
        self._config = readback.session.config
        self._file = file
        self._limit = self._config.max_file_size_bytes or 1 << 63
        self._cut_short: Cause | None = None

    async def follow(self) -> None:
        """Write the whole session: as it goes with write_into_file, and else at its end."""
        session, config = self._session, self._config
        period = configs.write_period_ms(config) / 1000
        while config.write_into_file and not self._cut_short and not session.ended.is_set():
            await waiting.any_of(session.filling, session.ended, timeout=period)
            session.filling.clear()
            await self._drain()
        await session.ended.wait()
        await self._drain()
        if self._cut_short:
            for buffer in session.buffers:
                buffer.abandon(self._cut_short)
        async with self.settled:
            await self._write([self._readback.closing()])
            self._file.close()

    @property
    def _fd(self) -> int:
        return self._file.fileno()

    async def begin_with(self, other: "TraceFile") -> None:
        """Copy what the other has written, while it is settled. Raises OSError."""
        await asyncio.to_thread(self._copy, other)
        self.size = other.size
        self._readback.continuing(other._readback)

    def _copy(self, other: "TraceFile") -> None:
        end = os.lseek(other._fd, 0, os.SEEK_CUR)
        offset = end - other.size
        while offset < end:
            if not (sent := os.sendfile(self._fd, other._fd, offset, end - offset)):
                raise OSError(errno.EIO, "the session's file is shorter than what was written")
            offset += sent

    async def _drain(self) -> None:
        async with self.settled:
            await self._drain_now()

    async def _drain_now(self) -> None:
        while not self._cut_short:
            preface = self._readback.preface()
            room = self._limit - min(_CLOSING_ROOM, self._limit // 4) - self.size - len(preface)
            runs = self._readback.runs(min(room, _BATCH), at_least_one=room > _BATCH)
            more = not self._readback.drained
            failure = await self._write([preface, *(run.data for run in runs)])
            for run in runs:
                if failure:
                    run.lose(failure)
                else:
                    run.deliver()
            if not more and not failure:
                return
            if failure or not runs:
                self._cut_short = failure or Cause.SIZE_LIMIT
                full = self._cut_short is Cause.SIZE_LIMIT
                self._session.stop(End.SIZE_LIMIT if full else End.WRITE_FAILED)

    async def _write(self, pieces: list[bytes]) -> Cause | None:
        """Write all of the pieces or none, and say why not."""
        if not any(pieces):
            return None
        if configs.is_compressed(self._config):
            pieces = await asyncio.to_thread(encoding.compressed, pieces)
        size = sum(map(len, pieces))
        if self.size + size > self._limit:
            return Cause.SIZE_LIMIT
        began, pause = time.monotonic(), 0.05
        while error := await asyncio.to_thread(self._append, pieces):
            message = f"cannot write the trace file: {error.strerror}"
            if not self.trouble:
                log.error("%s", message)
            hopeless = self.error or self._session.end_reason is End.TERMINATED
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            if hopeless or not full or time.monotonic() - began >= self.patience:
                self.error, self.trouble = message, ""
                return Cause.WRITE_FAILED
            self.trouble = message
            await asyncio.sleep(pause)
            pause = min(pause * 2, _LONGEST_PAUSE)
        self.trouble = ""
        self.size += size
        return None

    def _append(self, pieces: list[bytes]) -> OSError | None:
        written = 0
        try:
            for batch in encoding.batches(pieces, _WRITE_SIZE, _MOST_PIECES):
                end = written + sum(map(len, batch))
                written += os.writev(self._fd, batch)
                while written < end:
                    written += os.write(self._fd, b"".join(batch)[written - end :])
            if self._config.fflush_post_write == TraceConfig.FFLUSH_ENABLED:
                os.fdatasync(self._fd)
        except OSError as error:
            with contextlib.suppress(OSError):
                os.ftruncate(self._fd, os.lseek(self._fd, -written, os.SEEK_CUR))
            return error
        return None
