"""The snapshots in a session's status, and what the store has about each one."""

import asyncio
import contextlib
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

from fleettrace.api.status import HANDOVER, Analysis, Artifact, TriggerStatus
from fleettrace.report import Report, SessionId
from fleettrace.summary import Summary
from fleettrace_analysis import merge, problems
from fleettrace_common.results import findings, merged_report
from fleettrace_common.stores.folders import REPORT, SUMMARY, Folder, StoreError
from fleettrace_operator.state.session import Session

_MOST_BYTES = 16 << 20
"""The most that is read for one snapshot. In memory, it takes several times this size."""


@dataclass(frozen=True)
class Snapshot:
    id: str
    """It stays the same when the files of more hosts join, and when older snapshots go."""
    number: int
    files: list[Artifact]

    def __str__(self) -> str:
        return f"snapshot {self.number}"


def listed(session: Session) -> Iterator[Snapshot]:
    """Those that a trigger has caused. Nobody needs to hear of the ring that a host hands over."""
    for number, files in session.status.numbered_snapshots().items():
        if files[0].trigger != HANDOVER:
            yield Snapshot(id_of(session.id, files), number, files)


def id_of(session: SessionId, files: list[Artifact]) -> str:
    return hashed(f"{session.uid} {files[0].trigger} {files[0].firing or files[0].url}")


def hashed(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:16]


async def read_trigger(folder: Folder, snapshot: Snapshot) -> TriggerStatus | None:
    """The trigger as it was when it caused the snapshot. Raises StoreError or ValueError."""
    text = await _read(folder, folder.beside(snapshot.files[0].url, REPORT), _MOST_BYTES)
    report = await asyncio.to_thread(Report.model_validate_json, text)
    return next(iter(report.triggers), None)


async def with_summary(folder: Folder, snapshot: Snapshot) -> list[Artifact]:
    """The snapshot's files that have a summary so far. Raises StoreError."""
    return [it for it in snapshot.files if await folder.exists(folder.beside(it.url, SUMMARY))]


async def read_analysis(folder: Folder, files: list[Artifact]) -> Analysis:
    """The findings of these files, which have summaries. Raises StoreError or ValueError."""
    summaries, room = {}, _MOST_BYTES
    for file in files:
        text = await _read(folder, folder.beside(file.url, SUMMARY), room)
        room -= len(text)
        summaries[file.host or 0] = await asyncio.to_thread(Summary.model_validate_json, text)
    if len(summaries) == 1:
        (summary,) = summaries.values()
    else:
        summary = await asyncio.to_thread(merge.merge, summaries, {})
    if not summary.findings:  # Only then does a notification name the limitations.
        reports = {}
        for file in files:
            text = await _read(folder, folder.beside(file.url, REPORT), room)
            room -= len(text)
            reports[file.host or 0] = await asyncio.to_thread(Report.model_validate_json, text)
        summary = problems.stated_in(summary, merged_report.problems_in(reports))
    return findings.brief(summary)


async def _read(folder: Folder, name: str, most: int) -> bytearray:
    text = bytearray()
    async with contextlib.aclosing(folder.read(name)) as pieces:
        async for piece in pieces:
            text += piece
            if len(text) > most:
                raise StoreError(f"{name} is too large for the operator to read")
    return text
