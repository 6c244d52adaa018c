"""Snapshots of a ring: each is written to a directory of its own, and uploaded from there."""

import asyncio
import os
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from fleettrace import clocks, waiting
from fleettrace.api.status import Artifact, Problem, TriggerStatus
from fleettrace.messages import TracePacket
from fleettrace.plan.job import WAITING_SNAPSHOTS
from fleettrace.report import SNAPSHOT, Checkpoint, Report
from fleettrace.stores.folders import TRACE, Folder, StoreError
from fleettrace_host import cloning, flushing
from fleettrace_host.job import checkpoints, storing
from fleettrace_host.readback import Readback
from fleettrace_host.service import Service
from fleettrace_host.session import Session
from fleettrace_host.trace_file import TraceFile

_FOLDER = "snapshots"


class Snapshots:
    def __init__(self, directory: Path, folder: Folder) -> None:
        """It goes on with those that an earlier process has left."""
        self.problems: list[Problem] = []
        self.trouble = ""
        """Why one waits to be uploaded."""
        self._directory = directory / _FOLDER
        self._folder = folder.below(_FOLDER)
        self._taking = asyncio.Lock()
        self._taken: list[Checkpoint] = []
        self._tasks: set[asyncio.Task[None]] = set()
        for left in sorted(self._directory.glob("*")):
            if checkpoint := checkpoints.read(left):
                self._upload(left, checkpoint)

    @property
    def artifacts(self) -> list[Artifact]:
        return [it.report.artifacts[0] for it in self._taken if it.stored]

    def take(
        self,
        service: Service,
        session: Session,
        trigger: TriggerStatus,
        notice: TracePacket,
        report_of: Callable[[Session], Report],
    ) -> None:
        async def take() -> None:
            async with self._taking:
                if sum(not it.stored for it in self._taken) >= WAITING_SNAPSHOTS:
                    self._skip(trigger, f"{WAITING_SNAPSHOTS} others still wait for the store")
                    return
                began = clocks.now()
                silent = await session.flush(flags=flushing.CLONING)
                await session.measure_clocks()
                # An earlier snapshot may have taken the notice.
                cause = None if notice in session.notices else notice
                copy = cloning.clone(service, session, os.geteuid(), began, cause)
                try:
                    for instance in silent:
                        copy.tallies[instance.producer.machine].unresponsive.add(
                            instance.source.name
                        )
                    await self._write(Readback(service, copy), trigger, report_of)
                finally:
                    service.free(copy)

        waiting.spawn(take(), among=self._tasks)

    async def finish(self, deadline: float, tell: Callable[[str], None]) -> None:
        """Raises StoreError if one is not stored by then."""
        while self._tasks:
            if time.monotonic() > deadline:
                raise StoreError(self.trouble or "it is too slow")
            if self.trouble:
                tell(self.trouble)
            await asyncio.wait(self._tasks, timeout=1)

    async def _write(
        self, readback: Readback, trigger: TriggerStatus, report_of: Callable[[Session], Report]
    ) -> None:
        directory = self._directory / f"{len(self._taken) + 1:02}-{trigger.name}"
        try:
            directory.mkdir(parents=True, exist_ok=True)
            file = TraceFile(readback, (directory / TRACE).open("wb", buffering=0))
            await file.follow()
            failure = file.error
        except OSError as error:
            failure = f"cannot write its file: {error.strerror}"
        if failure:
            shutil.rmtree(directory, ignore_errors=True)
            self._skip(trigger, failure)
            return
        report = report_of(readback.session)
        report.end_reason, report.triggers = SNAPSHOT, [trigger]
        self._upload(directory, Checkpoint(report=report, size=file.size, final=True))

    def _upload(self, directory: Path, checkpoint: Checkpoint) -> None:
        async def upload() -> None:
            folder = self._folder.below(directory.name)
            await storing.store(directory, checkpoint, folder, None, self._complain)
            self.trouble = ""
            if checkpoint.report.degraded:
                first = checkpoint.report.problems[0]
                message = f"the snapshot {directory.name} is degraded: {first}"
                self.problems.append(Problem(reason="SnapshotDegraded", message=message))

        self._taken.append(checkpoint)
        waiting.spawn(upload(), among=self._tasks)

    def _complain(self, cause: str) -> None:
        self.trouble = cause

    def _skip(self, trigger: TriggerStatus, why: str) -> None:
        message = f"there is no snapshot for {trigger.name}: {why}"
        self.problems.append(Problem(reason="SnapshotSkipped", message=message))
