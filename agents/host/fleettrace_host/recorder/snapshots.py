"""Snapshots of a ring: each is written to a directory of its own, and uploaded from there."""

import asyncio
import contextlib
import os
import shutil
import time
from collections import deque
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from fleettrace.api import scalars
from fleettrace.api.status import MAX_PROBLEMS, Analysis, Artifact, Problem
from fleettrace.report import SNAPSHOT, Checkpoint, Report
from fleettrace_common.plan import room
from fleettrace_common.plan.job import WAITING_SNAPSHOTS, Job, RecorderPlan
from fleettrace_common.runtime import waiting
from fleettrace_common.stores.folders import TRACE, Folder, StoreError
from fleettrace_host.history.histories import Histories
from fleettrace_host.machines import trace_clock
from fleettrace_host.output.trace_file import TraceFile
from fleettrace_host.output.trace_reader import TraceReader
from fleettrace_host.recorder import checkpoints, uploads
from fleettrace_host.recorder.earlier_snapshots import EarlierSnapshots
from fleettrace_host.recorder.summaries import Summaries
from fleettrace_host.recorder.surroundings import Choice
from fleettrace_host.recorder.triggers import Fired
from fleettrace_host.service import flush
from fleettrace_host.service.service import Service
from fleettrace_host.service.session import Session

_FOLDER = "snapshots"


class Ring(NamedTuple):
    """What a snapshot is taken of."""

    service: Service
    session: Session
    report_of: Callable[[Session], Report]
    complete: Callable[[Session], Awaitable[None]] | None = None
    """It can add late data to a copy, before that is written."""
    histories: Histories | None = None


class Snapshots:
    def __init__(self, directory: Path, folder: Folder, summaries: Summaries, job: Job) -> None:
        """Resume uploading the snapshots that an earlier process has left in `directory`."""
        plan = job.recorder or RecorderPlan()
        self.problems = deque(plan.problems, maxlen=MAX_PROBLEMS)
        self.earlier = EarlierSnapshots(plan.snapshots, job.store, directory / "earlier", summaries)
        """The snapshots of the hosts that this one has taken over from."""
        self._first_number = 1 + plan.so_far.unlisted_snapshots + len(plan.snapshots)
        self.retry_reason = ""
        """Why a snapshot's upload is being retried, or empty if none is."""
        self._directory = directory / _FOLDER
        self._folder = folder.below(_FOLDER)
        self._summaries = summaries
        self._job = job
        self._room = asyncio.Semaphore(job.ring_copies)
        self._copying, self._writing = asyncio.Lock(), asyncio.Lock()
        self._unwritten = 0
        self._taken: list[Checkpoint] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._taking: set[asyncio.Task[None]] = set()
        for left in sorted(self._directory.glob("*"), key=lambda it: int(it.name.split("-")[0])):
            if checkpoint := checkpoints.read(left):
                self._upload(left, checkpoint)

    @property
    def artifacts(self) -> list[Artifact]:
        own = (it.report.artifacts[0] for it in self._taken if it.stored)
        return [*self.earlier.artifacts, *own]

    @property
    def analysis(self) -> Analysis | None:
        """The analysis of the newest snapshot that is stored."""
        stored = [it for it in self._taken if it.stored]
        if stored and (newest := stored[-1].analysis):
            return newest.model_copy(update={"snapshot": len(self.artifacts)})
        return None if stored else self.earlier.analysis

    def take(self, ring: Ring, fired: Fired, choose: Callable[[], Awaitable[Choice]]) -> None:
        """`choose` says which nodes' histories it is to have."""
        service, session, histories = ring.service, ring.session, ring.histories

        async def copy_ring() -> Session:
            async with self._copying:
                began = trace_clock.now()
                silent = await session.flush(flags=flush.CLONING)
                await session.measure_clocks()
                # The trigger's packet is added again if an earlier snapshot has taken it.
                cause = None if session.metadata.has_packet(fired.packet) else fired.packet
                copy = service.clone(session, os.geteuid(), began, cause, fair=bool(ring.complete))
                copy.mark_unresponsive(silent)
                return copy

        async def write(cleanup: contextlib.ExitStack) -> None:
            copy, add, choice = await copy_ring(), None, Choice()
            cleanup.callback(service.free, copy)
            completing = ring.complete(copy) if ring.complete else asyncio.sleep(0)
            if histories:
                cleanup.callback((frozen := histories.freeze()).release)
                choice, _ = await asyncio.gather(choose(), completing)
                add = partial(
                    histories.write, frozen, nodes=choice.nodes, and_others=choice.are_all
                )
            else:
                await completing
            async with self._writing:
                await self._write(ring, copy, fired, add, choice.note)

        async def take() -> None:
            async with self._room:
                if self._unstored + self._unwritten >= WAITING_SNAPSHOTS:
                    self.skip(fired, f"{WAITING_SNAPSHOTS} others still wait for the store")
                    return
                self._unwritten += 1
                try:
                    with contextlib.ExitStack() as cleanup:
                        await write(cleanup)
                finally:
                    self._unwritten -= 1

        self._taking.add(task := waiting.spawn(take(), among=self._tasks))
        task.add_done_callback(self._taking.discard)

    async def wait_until_written(self) -> None:
        """Each step of the writing has a timeout of its own."""
        while self._taking:
            await asyncio.wait(self._taking)

    async def finish(self, deadline: float, on_retry: Callable[[str], None]) -> None:
        """Wait for all snapshots. Raises StoreError if one is not stored by the deadline."""
        while self._tasks:
            if time.monotonic() > deadline:
                raise StoreError(self.retry_reason or "it is too slow")
            if self.retry_reason:
                on_retry(self.retry_reason)
            await asyncio.wait(self._tasks, timeout=1)

    @property
    def _unstored(self) -> int:
        return sum(not it.stored for it in self._taken)

    async def _write(
        self,
        ring: Ring,
        copy: Session,
        fired: Fired,
        add: Callable[[TraceFile], Awaitable[None]] | None,
        note: str,
    ) -> None:
        number = self._first_number + len(self._taken)
        directory = self._directory / f"{number:02}-{fired.trigger.name}"
        self._summaries.make_room(WAITING_SNAPSHOTS - self._unstored - 1)
        try:
            directory.mkdir(parents=True, exist_ok=True)
            output = (directory / TRACE).open("wb", buffering=0)
            file = TraceFile(TraceReader(ring.service, copy), output)
            await file.write_session(add)
            failure = file.error or self._lack_of_room(file.size)
        except OSError as error:
            failure = f"cannot write its file: {error.strerror}"
        if failure:
            shutil.rmtree(directory, ignore_errors=True)
            self.skip(fired, failure)
            return
        report = ring.report_of(copy)
        report.end_reason, report.triggers = SNAPSHOT, [fired.trigger]
        report.notes += filter(None, [note])
        for old in self._taken[: -2 * WAITING_SNAPSHOTS]:
            old.report.nodes, old.report.selected_pods = [], None  # Only its artifact is needed.
        self._upload(directory, Checkpoint(report=report, size=file.size, final=True))

    def _lack_of_room(self, size: int) -> str:
        """Say why the namespace's maxStoredSize rules out one more of this size, if it does."""
        sizes = (size, *(it.size for it in self._taken))
        if sum(it + room.BESIDE_A_TRACE for it in sizes) <= room.for_snapshots(self._job):
            return ""
        return (
            f"its {scalars.show_size(size)} do not fit, as {self._job.room}; "
            "delete traces, and start the session again"
        )

    def _upload(self, directory: Path, checkpoint: Checkpoint) -> None:
        async def upload() -> None:
            folder = self._folder.below(directory.name)
            await uploads.store(
                directory, checkpoint, folder, self._summaries, None, self._set_retry_reason
            )
            self.retry_reason = ""
            if checkpoint.report.degraded:
                first = checkpoint.report.problems[0]
                message = f"the snapshot {directory.name} is degraded: {first}"
                self.problems.append(Problem(reason="SnapshotDegraded", message=message))

        self._taken.append(checkpoint)
        waiting.spawn(upload(), among=self._tasks)

    def _set_retry_reason(self, cause: str) -> None:
        self.retry_reason = cause

    def skip(self, fired: Fired, why: str) -> None:
        fired.give_back()
        message = f"there is no snapshot for {fired.trigger.name}: {why}"
        self.problems.append(Problem(reason="SnapshotSkipped", message=message))
