"""Uploads a trace in parts while it grows, so that it can be recovered if the host is lost.

The parts are consecutive slices of the file. The index is written after them, and says how many
parts, and how many of their bytes, make up a trace that ends on a whole packet. The last part that
it counts may have grown since.
"""

import asyncio
import logging
import os
from collections.abc import AsyncIterator
from pathlib import Path

from fleettrace.api.status import Problem
from fleettrace.report import Checkpoint, Progress, Report
from fleettrace_common.stores import s3_copy
from fleettrace_common.stores.folders import REPORT, TRACE, Folder, StoreError

log = logging.getLogger(__name__)

_INDEX = "parts/index.json"
_SALVAGED = "salvaged"
"""A recovered trace has its own subfolder, so a host that was only cut off cannot overwrite it."""
_TIDYING_TIME = 10.0


class _Index(Checkpoint):
    parts: int


class Parts:
    """Uploads the parts and their index. The host runs this; the operator runs `salvage`."""

    def __init__(self, folder: Folder, file: Path) -> None:
        self._folder = folder
        self._file = file
        self._size = 0
        self.stored: list[s3_copy.StoredPart] = []

    async def catch_up(self, checkpoint: Checkpoint) -> None:
        with self._file.open("rb") as content:
            for start, end in s3_copy.cut(self._size, checkpoint.size):
                number, size = len(self.stored), end - start
                if self._completes_last_part(size, end):
                    number, size = number - 1, s3_copy.SMALLEST
                part = await asyncio.to_thread(os.pread, content.fileno(), size, end - size)
                await self._folder.put(name := _name(number), part)
                self.stored[number:] = [s3_copy.StoredPart(name, size)]
                self._size = end
        index = _Index(report=checkpoint.report, size=self._size, parts=len(self.stored))
        await self._folder.put(_INDEX, index.model_dump_json().encode())

    def _completes_last_part(self, size: int, end: int) -> bool:
        """Whether the last part and the next bytes, as one object, are a piece that S3 can copy."""
        return (
            self._folder.store.url.startswith("s3://")
            and bool(self.stored)
            and self.stored[-1].size + size == s3_copy.SMALLEST
            and end % s3_copy.SMALLEST == 0
        )


async def outcome(folder: Folder, name: str = REPORT) -> Progress | None:
    text = await folder.get(name)
    return Report.model_validate_json(text).outcome(folder.url(name)) if text else None


async def salvage(folder: Folder, cause: Problem) -> Progress | None:
    """Recover a lost host's result: its finished report, or else a trace joined from the parts.

    Returns None if the store has neither.
    """
    # The host may have finished unnoticed, or an earlier salvage may have.
    name = f"{_SALVAGED}/{REPORT}"
    if finished := await outcome(folder) or await outcome(folder, name):
        return finished
    text = await folder.get(_INDEX)
    if not text or not (index := _Index.model_validate_json(text)).size:
        return None

    async def pieces() -> AsyncIterator[bytes]:
        left = index.size
        for number in range(index.parts):
            part = (await folder.get(_name(number)) or b"")[:left]
            left -= len(part)
            yield part

    report = index.report
    report.cut_short(cause)
    report.artifacts = [await folder.put_stream(f"{_SALVAGED}/{TRACE}", pieces(), index.size)]
    report.artifacts[0].partial = True
    await folder.put(name, report.text())
    await remove(folder)
    return report.outcome(folder.url(name))


def _name(number: int) -> str:
    return f"parts/{number:08}"


async def remove(folder: Folder) -> None:
    """Delete the parts. The trace is already stored, so a failure is only logged."""
    try:
        async with asyncio.timeout(_TIDYING_TIME):
            await folder.clear("parts")
    except (StoreError, TimeoutError) as error:
        log.warning("cannot remove %s: %s", folder.url("parts/"), str(error) or "it is too slow")
