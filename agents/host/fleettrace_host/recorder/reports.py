"""Builds the report.json of a recording or of a snapshot, from what each part of the host knows."""

import itertools
import os
import time
from datetime import datetime

from fleettrace.api import status
from fleettrace.api.status import Recorder
from fleettrace.report import HostReport, Report
from fleettrace_common.results import gaps
from fleettrace_host.machines import trace_clock
from fleettrace_host.recorder import node_reports
from fleettrace_host.recorder.node_readiness import NodeReadiness
from fleettrace_host.recorder.peers import Peers
from fleettrace_host.recorder.snapshots import Snapshots
from fleettrace_host.recorder.triggers import RecordingTriggers
from fleettrace_host.service.session import End, Session
from fleettrace_host.spans.source import SpanSource


class Reports:
    def __init__(
        self,
        session: Session,
        start: datetime,
        readiness: NodeReadiness,
        triggers: RecordingTriggers,
        snapshots: Snapshots,
        peers: Peers | None,
        spans: SpanSource | None,
    ) -> None:
        self._session = session
        self._start = start
        self._readiness = readiness
        self._triggers = triggers
        self._snapshots = snapshots
        self._peers = peers
        self._spans = spans
        self._recent: tuple[float, Report] | None = None

    def so_far(self) -> Report:
        return self.of(self._session, provisional=True)

    def recent(self, age: float) -> Report:
        """Return the report so far, as it was at most `age` seconds ago."""
        if not self._recent or time.monotonic() >= self._recent[0] + age:
            self._recent = time.monotonic(), self.so_far()
        return self._recent[1]

    def of(self, session: Session, *, provisional: bool = False) -> Report:
        """Report on the recording session, or on a snapshot's clone of it."""
        job = self._readiness.job
        current = node_reports.NodeReports(
            self._readiness, session, self._session, provisional=provisional
        )
        problems = [
            *job.problems,
            *(self._peers.problems if self._peers else ()),
            *current.problems(),
        ]
        start, so_far = self._start, Recorder()
        if plan := job.recorder:
            so_far = plan.so_far.model_copy(update={"gaps": gaps.closed(plan.so_far.gaps, start)})
        if session is self._session:
            problems += gaps.problems(so_far, status.now())
            if not session.ended.is_set():
                problems += self._snapshots.problems
        pods = job.pods and {at: it for at, it in job.pods.items() if at not in session.left_out}
        report = Report(
            session=job.session,
            scope=job.scope,
            start_time=start,
            end_time=status.now(),
            end_reason=(session.end_reason or End.STOPPED).value,
            degraded=bool(problems),
            problems=problems,
            nodes=current.nodes,
            artifacts=[],
            triggers=self._triggers.statuses,
            gaps=so_far.gaps or None,
            selected_pods=None if pods is None else sorted(itertools.chain(*pods.values())),
            host_pid=os.getpid(),
        )
        if self._peers:
            error = self._peers.clock.error(
                session.metadata.events.get("tracing_disabled") or trace_clock.now()
            )
            own = HostReport(
                number=self._peers.number,
                clock_error_ns=error,
                missing_sources=current.missing_sources,
            )
            report.hosts = [own]
        if self._spans:
            self._spans.add_to(report, is_final=session.ended.is_set())
        return report
