"""One job from start to finish, and its Progress along the way."""

import asyncio
import itertools
import logging
import os
import time
from pathlib import Path

from fleettrace import waiting
from fleettrace.api import scalars, status
from fleettrace.api.status import MAX_PROBLEMS, Phase, Problem
from fleettrace.plan.job import Job
from fleettrace.report import Progress, Report
from fleettrace_host import endpoints
from fleettrace_host.job import accounts
from fleettrace_host.job.cluster_tracks import ClusterSource
from fleettrace_host.job.gathering import Gathering
from fleettrace_host.job.upload import Uploader, UploadError
from fleettrace_host.readback import Readback
from fleettrace_host.service import Service
from fleettrace_host.session import End
from fleettrace_host.trace_file import TraceFile

log = logging.getLogger(__name__)

_ENDINGS = {
    End.DURATION: "the duration passed",
    End.STOPPED: "it was stopped",
    End.TERMINATED: "the host was told to terminate",
    End.SIZE_LIMIT: "the trace reached maxSize",
    End.WRITE_FAILED: "the trace file could not be written",
}


class _Failure(Exception):
    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Recording:
    def __init__(self, job: Job, directory: Path, terminating: asyncio.Event) -> None:
        self.stopping = asyncio.Event()
        """Set it to finish now. Unlike `terminating`, that is not a problem to report."""
        self._job = job
        self._directory = directory
        self._terminating = terminating
        self._service = Service("(host)")
        self._gathering = Gathering(self._service, job)
        self._readback: Readback | None = None
        self._accounts: accounts.Accounts | None = None
        """Fixed once the recording is over."""
        self._problems = list(job.problems)
        self._progress = Progress()

    def progress(self) -> Progress:
        progress = self._progress.model_copy()
        problems = self._problems
        if progress.phase is Phase.STARTING:
            late = self._gathering.waiting_for
            progress.waiting_for = late[:MAX_PROBLEMS]
            progress.message = f"waiting for {len(late)} of {len(self._job.nodes)} nodes"
        if self._readback:
            current = self._accounts or accounts.Accounts(self._gathering, self._readback)
            tallies = self._readback.session.tallies.values()
            progress.recorded = current.recorded
            progress.received_bytes = sum(tally.received for tally in tallies)
            if not self._accounts:
                problems = [*problems, *current.problems()]
        progress.problems = problems[:MAX_PROBLEMS]
        progress.problem_count = len(problems)
        return progress

    async def run(self, relay_socket: str) -> None:
        """Ends with the progress as Succeeded or Failed."""
        trace = self._directory / "trace.pftrace"
        try:
            uploader = Uploader(self._job.store, self._job.folder, self._retrying)
            with endpoints.for_producers(self._service, relay_socket, relays=True):
                if self._job.has_timeline:
                    waiting.spawn(endpoints.serve_builtin_producer(self._service, ClusterSource))
                await self._gather()
                report = await self._record(trace)
            await self._store(uploader, trace, report)
        except _Failure as failure:
            self._enter(Phase.FAILED, failure.reason, str(failure))
        except UploadError as error:
            self._enter(Phase.FAILED, "UploadFailed", str(error))

    async def _gather(self) -> None:
        timeout = self._job.timeouts.node_start
        await self._gathering.wait(scalars.seconds(timeout), self.stopping, self._terminating)
        if self.stopping.is_set() or self._terminating.is_set():
            raise _Failure("StoppedBeforeStart", "it was stopped before any node recorded")
        if not self._gathering.offered:
            self._problems += map(accounts.unreachable, self._job.nodes)
            raise _Failure("NoNodeAnswered", f"no node's agent connected within {timeout}")

    async def _record(self, trace: Path) -> Report:
        session = self._service.enable(self._job.config, os.geteuid())
        readback = Readback(self._service, session)
        began = self._progress.start_time = status.now()
        with trace.open("wb", buffering=0) as output:
            file = TraceFile(readback, output)
            following = asyncio.create_task(file.follow())
            await waiting.any_of(session.all_started, session.ended, timeout=1)
            self._readback = readback
            duration = scalars.show_duration(self._job.config.duration_ms / 1000)
            self._enter(Phase.RECORDING, "Recording", f"recording for {duration}")
            # The session's own duration bounds this wait.
            await waiting.any_of(session.ended, self.stopping, self._terminating, timeout=None)
            session.stop(End.TERMINATED if self._terminating.is_set() else End.STOPPED)
            await following
        ending = session.end_reason or End.STOPPED
        if ending not in (End.DURATION, End.STOPPED):
            message = f"it ended early: {file.error or _ENDINGS[ending]}"
            self._problems.append(Problem(reason=ending.value, message=message))
        self._accounts = accounts.Accounts(self._gathering, readback)
        self._problems += self._accounts.problems()
        if not self._accounts.recorded:
            causes = "; ".join(map(str, itertools.islice(self._problems, 3)))
            raise _Failure("NothingRecorded", f"no data source ran on any node: {causes}")
        return Report(
            session=self._job.session,
            start_time=began,
            end_time=status.now(),
            end_reason=ending.value,
            degraded=bool(self._problems),
            problems=self._problems,
            nodes=self._accounts.nodes,
            artifacts=[],
        )

    async def _store(self, uploader: Uploader, trace: Path, report: Report) -> None:
        self._enter(Phase.UPLOADING, "Uploading", f"uploading to {self._job.store.url}")
        deadline = time.monotonic() + scalars.seconds(self._job.timeouts.upload)
        report.artifacts = self._progress.artifacts = [await uploader.put(trace, deadline)]
        trace.unlink()
        report_file = self._directory / "report.json"
        report_file.write_text(report.model_dump_json(indent=2, exclude_none=True) + "\n")
        self._progress.report_url = (await uploader.put(report_file, deadline)).url
        nodes = f"{sum(node.recorded for node in report.nodes)} of {len(report.nodes)} nodes"
        until = _ENDINGS[End(report.end_reason)]
        self._enter(Phase.SUCCEEDED, "Uploaded", f"recorded {nodes} until {until}")

    def _retrying(self, message: str) -> None:
        self._progress.reason, self._progress.message = "UploadRetrying", message

    def _enter(self, phase: Phase, reason: str, message: str) -> None:
        log.info("%s: %s", phase, message)
        self._progress.phase, self._progress.reason, self._progress.message = phase, reason, message
