"""Storing a finished trace and its report, so that a host that is killed meanwhile can go on."""

from collections.abc import Callable, Sequence
from pathlib import Path

from fleettrace.api.status import Artifact
from fleettrace.report import SNAPSHOT, Checkpoint
from fleettrace.stores.folders import REPORT, TRACE, Folder
from fleettrace_host.job import checkpoints


async def store(
    directory: Path,
    final: Checkpoint,
    folder: Folder,
    deadline: float | None,
    tell: Callable[[str], None],
    snapshots: Sequence[Artifact] = (),
) -> None:
    """Gives the report its artifacts. Raises StoreError at the deadline."""
    report, trace = final.report, directory / TRACE
    if not report.artifacts:
        checkpoints.write(directory, final)
        stored = await folder.insist(lambda: folder.put_file(TRACE, trace), deadline, tell)
        stored.partial = report.partial or None
        if report.end_reason == SNAPSHOT:
            stored.trigger, stored.time = report.triggers[0].name, report.triggers[0].last_time
        report.artifacts = [stored, *snapshots]
        checkpoints.write(directory, final)
    if not final.stored:
        await folder.insist(lambda: folder.put(REPORT, report.text()), deadline, tell)
        final.stored = True
        checkpoints.write(directory, final)
    trace.unlink(missing_ok=True)
