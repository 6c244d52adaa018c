"""One job from start to finish, and its Progress along the way."""

import asyncio
import itertools
import logging
import math
import os
import time
from functools import partial
from pathlib import Path

from fleettrace import waiting
from fleettrace.api import scalars, status
from fleettrace.api.status import MAX_PROBLEMS, Phase, Problem
from fleettrace.control.firings import Firing
from fleettrace.plan.job import SOURCES_START, Job
from fleettrace.report import ENDINGS, Checkpoint, Progress, Report
from fleettrace.stores import parts
from fleettrace.stores.folders import REPORT, TRACE, Folder, StoreError
from fleettrace_host import endpoints
from fleettrace_host.job import accounts, checkpoints, storing
from fleettrace_host.job.checkpoints import Checkpoints
from fleettrace_host.job.cluster_tracks import ClusterSource
from fleettrace_host.job.gathering import Gathering
from fleettrace_host.job.snapshots import Snapshots
from fleettrace_host.job.triggering import Triggering
from fleettrace_host.readback import Readback
from fleettrace_host.service import Service
from fleettrace_host.session import End, Session
from fleettrace_host.trace_file import TraceFile

log = logging.getLogger(__name__)

_LAST_RETRIES = 20.0
"""Seconds for which a host that is told to terminate bears with a store that fails."""


class _Failure(Exception):
    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Recording:
    def __init__(self, job: Job, directory: Path, terminating: asyncio.Event) -> None:
        self.stopping = asyncio.Event()
        """Set it to finish now. Unlike `terminating`, that is not a problem to report."""
        self._job = job
        self._trace = directory / TRACE
        self._terminating = terminating
        self._folder = Folder(job.store, job.folder)
        self._service = Service("(host)", scalars.seconds(job.timeouts.link_grace))
        self._gathering = Gathering(self._service, job)
        self._session: Session | None = None
        self._writing: tuple[TraceFile, Checkpoints] | None = None
        self._triggering: Triggering | None = None
        self._snapshots = Snapshots(directory, self._folder)
        self._progress = Progress()
        self._tell(job.problems)

    def progress(self) -> Progress:
        progress = self._progress.model_copy(update={"revision": self._job.revision})
        if progress.phase is Phase.STARTING:
            late = self._gathering.waiting_for
            progress.waiting_for = late[:MAX_PROBLEMS]
            progress.message = "waiting for the nodes to connect"
        elif progress.phase is Phase.RECORDING and (report := self.report()):
            progress.recorded = sum(node.recorded for node in report.nodes)
            progress.received_bytes = sum(node.received_bytes for node in report.nodes)
            progress.problems = report.problems[:MAX_PROBLEMS]
            progress.problem_count = len(report.problems)
            if trouble := self._trouble():
                progress.reason = trouble[0]
                progress.message += f"; {trouble[1]}"
        if progress.phase is not Phase.SUCCEEDED:
            progress.artifacts = self._snapshots.artifacts
        if self._triggering:
            progress.triggers = self._triggering.statuses
            progress.snapshot_requests = self._triggering.requests
        return progress

    def report(self) -> Report | None:
        """As of now. None until it records."""
        return self._report(self._session, glance=True) if self._session else None

    def fire(self, firing: Firing) -> bool:
        """False if it does not record yet."""
        if self._triggering:
            self._triggering.from_operator(firing)
        return self._triggering is not None

    def widen(self, job: Job) -> None:
        if job.revision > self._job.revision:
            self._job = job
            self._gathering.widen(job)
            if self._session:
                self._session.redispatch(job.config.data_sources)
                self._service.offer_all(self._session)

    async def run(self, relay_socket: str, guard: endpoints.Guard | None = None) -> None:
        """Ends with the progress as Succeeded or Failed."""
        try:
            if checkpoint := checkpoints.read(self._trace.parent):
                self._recover(checkpoint)
            else:
                with endpoints.for_producers(self._service, relay_socket, relays=True, guard=guard):
                    if self._job.has_timeline:
                        waiting.spawn(
                            endpoints.serve_builtin_producer(self._service, ClusterSource)
                        )
                    await self._gather()
                    checkpoint = Checkpoint(report=await self._record(), size=0, final=True)
            await self._store(checkpoint)
        except _Failure as failure:
            self._enter(Phase.FAILED, failure.reason, str(failure))
        except StoreError as error:
            message = f"cannot store the trace in {self._job.store.url}: {error}"
            self._enter(Phase.FAILED, "UploadFailed", message)

    async def _gather(self) -> None:
        timeout = self._job.timeouts.node_start
        await self._gathering.wait(scalars.seconds(timeout), self.stopping, self._terminating)
        if self.stopping.is_set() or self._terminating.is_set():
            raise _Failure("StoppedBeforeStart", "it was stopped before any node recorded")
        if not self._gathering.offered:
            self._tell([*self._job.problems, *map(accounts.unreachable, self._job.nodes)])
            raise _Failure("NoNodeAnswered", f"no node's agent connected within {timeout}")

    async def _record(self) -> Report:
        config, service = self._job.config, self._service
        is_ring = not config.write_into_file
        session = self._session = service.new_session(config, os.geteuid(), fair=is_ring)
        service.offer_all(session)
        session.start(SOURCES_START)
        snapshot = partial(self._snapshots.take, service, session, report_of=self._report)
        self._triggering = Triggering(self._job.triggers, session, snapshot)
        service.on_trigger = self._triggering.from_app
        self._progress.start_time = status.now()
        with self._trace.open("wb", buffering=0) as output:
            file = TraceFile(Readback(self._service, session), output)
            file.patience = scalars.seconds(self._job.timeouts.disk_full)
            kept = Checkpoints(self._trace, file, lambda: self._report(session))
            self._writing = (file, kept)
            keeping = waiting.spawn(kept.keep(self._folder if self._stores_parts else None))
            try:
                await self._follow(session, file)
            finally:
                keeping.cancel()
        report = self._report(session)
        if session.end_reason not in (End.DURATION, End.STOPPED, End.TRIGGERED) or file.error:
            ending = End.WRITE_FAILED if file.error else End(report.end_reason)
            message = f"it ended early: {file.error or ENDINGS[ending]}"
            report.cut_short(Problem(reason=ending.value, message=message))
        self._tell(report.problems)
        if not any(node.recorded for node in report.nodes):
            causes = "; ".join(map(str, itertools.islice(report.problems, 3)))
            raise _Failure("NothingRecorded", f"no data source ran on any node: {causes}")
        if not file.size:
            raise _Failure(End.WRITE_FAILED.value, file.error)
        return report

    async def _follow(self, session: Session, file: TraceFile) -> None:
        following = asyncio.create_task(file.follow())
        written = asyncio.Event()
        following.add_done_callback(lambda _: written.set())
        await waiting.any_of(session.all_started, session.ended, timeout=SOURCES_START)
        duration = scalars.show_duration(self._job.config.duration_ms / 1000)
        self._enter(Phase.RECORDING, "Recording", f"recording for {duration}")
        # The session's duration bounds the first wait, and the file's patience the second.
        await waiting.any_of(session.ended, self.stopping, self._terminating, timeout=None)
        session.stop(End.TERMINATED if self._terminating.is_set() else End.STOPPED)
        await waiting.any_of(written, self._terminating, timeout=None)
        file.patience = 0
        await following

    def _report(self, session: Session, *, glance: bool = False) -> Report:
        current = accounts.Accounts(
            self._gathering, session, self._session or session, glance=glance
        )
        problems = [*self._job.problems, *current.problems()]
        if session is self._session and not session.ended.is_set():
            problems += self._snapshots.problems
        return Report(
            session=self._job.session,
            start_time=self._progress.start_time or status.now(),
            end_time=status.now(),
            end_reason=(session.end_reason or End.STOPPED).value,
            degraded=bool(problems),
            problems=problems,
            nodes=current.nodes,
            artifacts=[],
            triggers=self._triggering.statuses if self._triggering else [],
        )

    def _recover(self, checkpoint: Checkpoint) -> None:
        """An earlier process of this pod was killed."""
        report = checkpoint.report
        self._progress.start_time, self._progress.triggers = report.start_time, report.triggers
        if not checkpoint.final:
            message = "it ended early: its host was killed, and stored what had been written"
            report.cut_short(Problem(reason="HostKilled", message=message))
            checkpoints.cut_back(self._trace, checkpoint.size)
            checkpoint.final = True
        self._tell(report.problems)

    async def _store(self, final: Checkpoint) -> None:
        folder, url, report = self._folder, self._job.store.url, final.report
        deadline = time.monotonic() + scalars.seconds(self._job.timeouts.upload)
        self._progress.recorded = sum(node.recorded for node in report.nodes)
        self._enter(Phase.UPLOADING, "Uploading", f"uploading to {url}")

        last_chance = math.inf

        def retrying(cause: str) -> None:
            nonlocal last_chance
            if self._terminating.is_set():
                last_chance = min(last_chance, time.monotonic() + _LAST_RETRIES)
            if time.monotonic() > last_chance:
                raise StoreError(cause)
            self._progress.reason = "UploadRetrying"
            self._progress.message = f"retrying the upload to {url}: {cause}"

        checkpoints.write(self._trace.parent, final)
        await self._snapshots.finish(deadline, retrying)
        report.problems += [it for it in self._snapshots.problems if it not in report.problems]
        report.degraded = bool(report.problems)
        if not report.artifacts and not self._trace.stat().st_size:
            raise _Failure("HostKilled", "the host was killed before it had written its trace")
        snapshots = self._snapshots.artifacts
        await storing.store(self._trace.parent, final, folder, deadline, retrying, snapshots)
        if self._stores_parts:
            await parts.remove(folder)
        self._progress = report.outcome(folder.url(REPORT))
        log.info("%s: %s", self._progress.phase, self._progress.message)

    def _trouble(self) -> tuple[str, str] | None:
        """A reason and a message, for what costs no data yet."""
        assert self._writing
        file, kept = self._writing
        if file.trouble:
            return "DiskFull", f"{file.trouble}, so its data waits in the buffer"
        if cause := kept.trouble or self._snapshots.trouble:
            return "StoreUnavailable", f"the store takes nothing: {cause}"
        return None

    @property
    def _stores_parts(self) -> bool:
        return self._job.has_cluster and self._job.config.write_into_file

    def _tell(self, problems: list[Problem]) -> None:
        self._progress.problems = problems[:MAX_PROBLEMS]
        self._progress.problem_count = len(problems)

    def _enter(self, phase: Phase, reason: str, message: str) -> None:
        log.info("%s: %s", phase, message)
        self._progress.phase, self._progress.reason, self._progress.message = phase, reason, message
