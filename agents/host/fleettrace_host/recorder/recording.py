"""Takes one Job from start to finish, and reports its Progress along the way."""

import asyncio
import itertools
import logging
import math
import os
import time
from functools import partial
from pathlib import Path

from fleettrace.api import scalars, status
from fleettrace.api.status import MAX_PROBLEMS, Phase, Problem
from fleettrace.report import (
    ANALYZING,
    ENDINGS,
    WAITING_FOR_HOSTS,
    Checkpoint,
    Progress,
    Report,
)
from fleettrace_common.plan.job import SOURCES_START, Job
from fleettrace_common.results import histories
from fleettrace_common.runtime import waiting
from fleettrace_common.sources import configs, scoping
from fleettrace_common.stores import parts
from fleettrace_common.stores.folders import REPORT, TRACE, Folder, StoreError
from fleettrace_host.output.trace_file import TraceFile
from fleettrace_host.output.trace_reader import TraceReader
from fleettrace_host.ports import endpoints
from fleettrace_host.recorder import checkpoints, node_reports, scope, uploads
from fleettrace_host.recorder.checkpoints import Checkpointer
from fleettrace_host.recorder.cluster_tracks import ClusterSource
from fleettrace_host.recorder.flight_recorder import FlightRecorder
from fleettrace_host.recorder.node_readiness import NodeReadiness
from fleettrace_host.recorder.pacing import Pacing
from fleettrace_host.recorder.peers import Peers
from fleettrace_host.recorder.reports import Reports
from fleettrace_host.recorder.snapshots import Ring, Snapshots
from fleettrace_host.recorder.summaries import Summaries
from fleettrace_host.service.service import Service
from fleettrace_host.service.session import End, Session
from fleettrace_host.spans.source import SpanSource

log = logging.getLogger(__name__)

_LAST_RETRIES = 20.0
"""For how many seconds a host that is told to terminate retries a store that fails."""


class _Failure(Exception):
    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Recording:
    def __init__(
        self, job: Job, directory: Path, terminating: asyncio.Event, token_file: Path | None = None
    ) -> None:
        """Without TLS, `token_file` has the token with which to call the session's other hosts."""
        self.stopping = asyncio.Event()
        """Set this to finish now. Unlike `terminating`, it is not reported as a problem."""
        self._job = job
        self._trace = directory / TRACE
        self._terminating = terminating
        self._folder = Folder(job.store, job.folder)
        self._service = Service("(host)", scalars.seconds(job.timeouts.link_grace))
        self._service.is_invited = lambda machine: machine.name in self._job.nodes
        self.peers = Peers(job, job.share, token_file) if job.share else None
        if job.share:
            self._service.machines.share_ids(job.share.number, job.share.count)
        self._readiness = NodeReadiness(self._service, job)
        host = self._service.machines.host
        self.spans = SpanSource(job, host, terminating) if job.has_spans else None
        self._session: Session | None = None
        self._writing: tuple[TraceFile, Checkpointer] | None = None
        self._reports: Reports | None = None
        self._summaries = Summaries(job.timeouts.analysis, terminating)
        self._snapshots = Snapshots(directory, self._folder, self._summaries, job)
        self.recorder = FlightRecorder(
            self._service, lambda: self._job, self._snapshots, self.peers
        )
        self._progress = Progress()
        self._pacing = Pacing.of(len(job.nodes), self._service.link_grace)
        self._set_problems(job.problems)

    def progress(self) -> Progress:
        progress = self._progress.model_copy(update={"revision": self._job.revision})
        if progress.phase is Phase.STARTING and progress.reason != WAITING_FOR_HOSTS:
            late = self._readiness.waiting_for
            progress.waiting_for = late[:MAX_PROBLEMS]
            progress.message = "waiting for the nodes to connect"
            if node := next((it for it in late if it in self._job.absent_nodes), None):
                progress.message += f"; {node}: {self._job.absent_nodes[node]}"
            elif self.spans and not late:
                progress.message = "waiting for the OTLP receiver to connect"
            elif late and all(map(self._readiness.awaits_profiler, late)):
                progress.message = "waiting for the nodes' agents and profilers"
        elif progress.phase is Phase.RECORDING and self._reports:
            report = self._reports.recent(self._pacing.report_age)
            progress.recorded = sum(node.recorded for node in report.nodes)
            progress.received_bytes = sum(node.received_bytes for node in report.nodes)
            progress.problems = report.problems[:MAX_PROBLEMS]
            progress.problem_count = len(report.problems)
            progress.history = histories.of_nodes(report.nodes)
            if delay := self._delay_reason():
                progress.reason = delay[0]
                progress.message += f"; {delay[1]}"
            elif self.spans and self.spans.is_waiting:
                progress.message = f"waiting {self._job.timeouts.late_spans} for late spans"
        if not progress.report_url:
            progress.artifacts = self._snapshots.artifacts
            progress.analysis = self._snapshots.analysis
        progress.questions = self.recorder.surroundings.questions or None
        if triggers := self.recorder.triggers:
            progress.triggers, progress.snapshot_requests = triggers.statuses, triggers.requests
        return progress

    def report(self) -> Report | None:
        """Return the report as of now, or None if recording has not begun."""
        return self._reports.so_far() if self._reports else None

    def widen(self, job: Job) -> None:
        """Take a newer revision of the job, which selects more nodes or pods."""
        if job.revision > self._job.revision:
            earlier, self._job = self._job, job
            self._readiness.widen(job)
            self._pacing = self._pacing.for_nodes(len(job.nodes))
            if self._session:
                scope.stop_outdated(self._session, earlier, job)
                self._session.sources.redispatch(job.config.data_sources)
                self._service.offer_all(self._session)

    async def run(
        self, relay_socket: str, authenticator: endpoints.Authenticator | None = None
    ) -> None:
        """Record and upload. When this returns, the progress is Succeeded or Failed."""
        try:
            if checkpoint := checkpoints.read(self._trace.parent):
                self._recover(checkpoint)
            else:
                with endpoints.for_producers(
                    self._service,
                    relay_socket,
                    relays=True,
                    authenticator=authenticator,
                    pace=self._pacing.pace,
                    history_port=kept.port if (kept := self.recorder.histories) else None,
                ):
                    if self._job.has_timeline:
                        waiting.spawn(
                            endpoints.serve_builtin_producer(self._service, ClusterSource)
                        )
                    await self._wait_for_nodes()
                    checkpoint = Checkpoint(report=await self._record(), size=0, final=True)
            await self._store(checkpoint)
        except _Failure as failure:
            self._enter(Phase.FAILED, failure.reason, str(failure))
        except StoreError as error:
            message = f"cannot store the trace in {self._job.store.url}: {error}"
            self._enter(Phase.FAILED, "UploadFailed", message)
        finally:
            self._summaries.close()
            if self.peers:
                await self.peers.aclose()

    async def _wait_for_nodes(self) -> None:
        timeout = self._job.timeouts.node_start
        deadline = time.monotonic() + scalars.seconds(timeout)
        interruptions = (self.stopping, self._terminating)
        await self._readiness.wait(scalars.seconds(timeout), *interruptions)
        if self.spans:
            left = max(deadline - time.monotonic(), 0)
            await waiting.any_of(self.spans.receivers.connected, *interruptions, timeout=left)
        if self._pacing.remeasures_clocks:
            relays = (it.relay for it in self._service.machines.with_relay())
            await asyncio.gather(*(it.measure() for it in relays if it))
        if self.peers and self._readiness.offered:
            self._enter(Phase.STARTING, WAITING_FOR_HOSTS, "waiting for the other hosts")
            await self.peers.wait(*interruptions)
        if self.stopping.is_set() or self._terminating.is_set():
            raise _Failure("StoppedBeforeStart", "it was stopped before any node recorded")
        if not self._readiness.offered:
            missing = [
                node_reports.unreachable(it, self._job.absent_nodes) for it in self._job.nodes
            ]
            self._set_problems([*self._job.problems, *missing])
            raise _Failure("NoNodeAnswered", f"no node's agent connected within {timeout}")

    async def _record(self) -> Report:
        config, service = self._job.config, self._service
        self._pacing.slow_down(config)
        if self._job.only_namespace:
            scoping.label(config, self._job.only_namespace)
        is_ring = not config.write_into_file
        session = self._session = service.new_session(config, os.geteuid(), fair=is_ring)
        session.sources.adjust_configs(lambda machine, it: scope.restrict(it, machine, self._job))
        session.sources.admits = self._readiness.admits
        service.offer_all(session)
        session.start(SOURCES_START)
        triggers = self.recorder.make_triggers(session)
        if self.spans:
            self.spans.start(session, partial(triggers.from_source, "Span"))
        start = self._progress.start_time = status.now()
        reports = self._reports = Reports(
            session, start, self._readiness, triggers, self._snapshots, self.peers, self.spans
        )
        complete = self.spans.complete if self.spans else None
        self.recorder.start(Ring(service, session, reports.of, complete, self.recorder.histories))
        with self._trace.open("wb", buffering=0) as output:
            file = TraceFile(TraceReader(self._service, session), output)
            file.disk_full_timeout = scalars.seconds(self._job.timeouts.disk_full)
            if configs.streams(config):
                file.push_back(service.backpressure)
            checkpointer = Checkpointer(self._trace, file, lambda: reports.of(session))
            self._writing = (file, checkpointer)
            checkpointing = waiting.spawn(
                checkpointer.run(self._folder if self._stores_parts else None)
            )
            catching_up = waiting.spawn(self._snapshots.earlier.analyze())
            try:
                await self._write_until_ended(session, file)
            finally:
                checkpointing.cancel()
                catching_up.cancel()
        report = reports.of(session)
        if self.recorder.has_handed_over:
            report.notes.append("the nodes' histories are not in it, but stay for the next host")
        if session.end_reason not in (End.DURATION, End.STOPPED, End.TRIGGERED) or file.error:
            ending = End.WRITE_FAILED if file.error else End(report.end_reason)
            message = f"it ended early: {file.error or ENDINGS[ending]}"
            if ending is End.SIZE_LIMIT and (room := self._job.room) and room.lowers_max_size:
                message += f", as {room}"
            report.cut_short(Problem(reason=ending.value, message=message))
        self._note_end(report)
        if not any(node.recorded for node in report.nodes):
            causes = "; ".join(map(str, itertools.islice(report.problems, 3)))
            raise _Failure("NothingRecorded", f"no data source ran on any node: {causes}")
        if not file.size:
            raise _Failure(End.WRITE_FAILED.value, file.error)
        return report

    async def _write_until_ended(self, session: Session, file: TraceFile) -> None:
        writing = asyncio.create_task(file.write_session(self.recorder.add_histories))
        written = asyncio.Event()
        writing.add_done_callback(lambda _: written.set())
        await session.wait_for_duration_start()
        if self._pacing.remeasures_clocks:
            waiting.spawn(session.measure_clocks())
        duration = scalars.show_duration(self._job.config.duration_ms / 1000)
        length = "until it is stopped" if self._job.is_endless else f"for {duration}"
        self._enter(Phase.RECORDING, "Recording", f"recording {length}")
        # The waits are bounded by the duration, the stop's timeouts, and `disk_full_timeout`.
        await waiting.any_of(session.ended, self.stopping, self._terminating, timeout=None)
        if self._terminating.is_set() and self._job.recorder:
            await self.recorder.hand_over(self.stopping.is_set)
        session.stop(End.TERMINATED if self._terminating.is_set() else End.STOPPED)
        await waiting.any_of(session.ended, self._terminating, timeout=None)
        session.hurry()
        self._summaries.prepare()
        await waiting.any_of(written, self._terminating, timeout=None)
        file.disk_full_timeout = 0
        await writing

    def _recover(self, checkpoint: Checkpoint) -> None:
        """Continue from the checkpoint of an earlier process of this pod, which was killed."""
        report = checkpoint.report
        self._progress.start_time, self._progress.triggers = report.start_time, report.triggers
        if not checkpoint.final:
            message = "it ended early: its host was killed, and stored what had been written"
            report.cut_short(Problem(reason="HostKilled", message=message))
            checkpoints.truncate_to_packet(self._trace, checkpoint.size)
            checkpoint.final = True
        self._note_end(report)

    def _note_end(self, report: Report) -> None:
        self._progress.end_time, self._progress.end_reason = report.end_time, report.end_reason
        self._set_problems(report.problems)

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
        in_store = self._writing[1].stored_parts if self._writing else ()
        await uploads.store(
            self._trace.parent,
            final,
            folder,
            self._summaries,
            deadline,
            retrying,
            snapshots,
            in_store,
        )
        # From here on the status lists the trace, so that nobody has to wait for the analysis.
        outcome = report.outcome(folder.url(REPORT))
        self._progress = outcome.model_copy(update={"analysis": final.analysis})
        self._enter(Phase.UPLOADING, ANALYZING, "the trace is stored, and its analysis is running")
        if self._stores_parts:
            await parts.remove(folder)
        await self._summaries.finish()
        self._progress = outcome.model_copy(update={"analysis": final.analysis})
        log.info("%s: %s", self._progress.phase, self._progress.message)

    def _delay_reason(self) -> tuple[str, str] | None:
        """Return a reason and a message if a write or upload is delayed, with no data lost yet."""
        assert self._writing
        file, checkpointer = self._writing
        if file.retry_reason:
            return "DiskFull", f"{file.retry_reason}, so its data waits in the buffer"
        if cause := checkpointer.retry_reason or self._snapshots.retry_reason:
            return "StoreUnavailable", f"the store takes nothing: {cause}"
        return None

    @property
    def _stores_parts(self) -> bool:
        return self._job.has_cluster and self._job.config.write_into_file

    def _set_problems(self, problems: list[Problem]) -> None:
        self._progress.problems = problems[:MAX_PROBLEMS]
        self._progress.problem_count = len(problems)

    def _enter(self, phase: Phase, reason: str, message: str) -> None:
        log.info("%s: %s", phase, message)
        self._progress.phase, self._progress.reason, self._progress.message = phase, reason, message
