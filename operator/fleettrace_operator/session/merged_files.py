"""Storing one report.json and one summary.json for the traces that several hosts have stored."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

from fleettrace.api import status
from fleettrace.api.status import (
    HANDOVER,
    Analysis,
    AnalysisState,
    Artifact,
    Phase,
    Problem,
)
from fleettrace.report import NodeReport, Progress, Report
from fleettrace.summary import Summary
from fleettrace_analysis import merge, problems
from fleettrace_common.plan.job import Timeouts
from fleettrace_common.results import findings, merged_report
from fleettrace_common.runtime import waiting
from fleettrace_common.stores.folders import REPORT, SUMMARY, Folder, StoreError
from fleettrace_operator.session import merged_status, salvage
from fleettrace_operator.session.planner import Planner
from fleettrace_operator.session.slot import Slot
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.session import Session

log = logging.getLogger(__name__)

_RUNNING = Analysis(state=AnalysisState.RUNNING, message="the analysis is running")
_MOST_SUMMARY_BYTES = 32 << 20
"""The operator holds the hosts' summaries in memory, where they take several times this size."""
_PAUSES = (2.0, 10.0, 30.0, 60.0, 120.0, 300.0, 600.0)
"""The seconds between the attempts at merging one snapshot."""
_LONGEST_ATTEMPT = 120.0
_SILENCE = timedelta(seconds=15)
"""The analysis of a host that has not answered for this long is not waited for."""


@dataclass
class _Merge:
    """The attempts at one snapshot. They go on while one fails, or lacks a host's summary."""

    files: list[Artifact]
    analysis: Analysis
    task: asyncio.Task[None] | None = None
    attempts: int = 0
    retry_at: float | None = 0.0

    async def attempt(self, folder_of: salvage.FolderOf, absent: list[int]) -> None:
        traces, is_whole = {it.host or 0: it for it in self.files}, False
        try:
            async with asyncio.timeout(_LONGEST_ATTEMPT):
                folder = folder_of()
                stored = [await folder.exists(folder.beside(it.url, SUMMARY)) for it in self.files]
                analysis = await _merge_snapshot(folder_of, traces, absent)
                is_whole = all(stored) and analysis.state is AnalysisState.DONE
        except Exception as error:
            log.warning("cannot merge a snapshot: %r", error)
            why = str(error) or "the store is too slow"
            analysis = Analysis.unavailable(f"cannot merge the hosts' summaries: {why}")
        if analysis.summary_url or not self.analysis.summary_url:
            self.analysis = analysis
        if not is_whole and self.attempts < len(_PAUSES):
            self.retry_at = time.monotonic() + _PAUSES[self.attempts]
        self.attempts += 1


class MergedFiles:
    def __init__(self, planner: Planner, timeouts: Timeouts) -> None:
        self._planner = planner
        self._timeouts = timeouts
        self._outcome: Progress | None = None
        """The session's result, once its merged report is stored."""
        self._problems: list[Problem] = []
        """Those of that report that its summary must state."""
        self._merge = _Merge([], _RUNNING)
        """That of the newest snapshot."""

    async def add_to(
        self,
        session: Session,
        whole: Slot,
        slots: Sequence[Slot],
        pods: Mapping[int | None, HostPod],
    ) -> Slot:
        """Give the merged slots their newest snapshot's analysis or, at the end, their result."""
        numbered = whole.numbered_snapshots()
        number = max((n for n, it in numbered.items() if it[0].trigger != HANDOVER), default=0)
        if number:
            analysis = await self._analysis(session, numbered[number], slots)
            whole = whole.with_analysis(analysis.model_copy(update={"snapshot": number}))
        if not whole.failure and all(it.phase.finished for it in slots):
            return await self._finish(await self._planner.folder(session), whole, slots, pods)
        return whole

    async def _finish(
        self,
        folder_of: salvage.FolderOf,
        whole: Slot,
        slots: Sequence[Slot],
        pods: Mapping[int | None, HostPod],
    ) -> Slot:
        artifacts, failures = merged_status.artifacts(slots), merged_status.failures(slots)
        traces = {it.host or 0: it for it in artifacts if not it.trigger}
        unrecorded = (
            merged_report.unrecorded(node, number)
            for number in failures
            if number in pods
            for node in pods[number].job.nodes
        )
        try:
            folder = folder_of()
            if not self._outcome:
                report, self._problems = await _store_report(
                    folder, traces, failures, unrecorded, artifacts
                )
                self._outcome = report.outcome(folder.url(REPORT), whole.selected)
            whole = replace(whole, report_url=self._outcome.report_url)
            analysis = await _store_summary(folder, traces, _why_no_summary(slots), self._problems)
        except (StoreError, ValueError) as error:
            file = "summary" if whole.report_url else "report"
            message = f"cannot store the merged {file}: {error}"
            if salvage.is_worth_a_retry(error, whole, self._timeouts):
                return whole.entered(whole.phase, "UploadRetrying", message)
            analysis = Analysis.unavailable(message)
            if not whole.report_url:
                whole = whole.with_problem(Problem(reason="UploadFailed", message=message))
        if self._outcome:
            return whole.after(self._outcome.model_copy(update={"analysis": analysis}))
        whole = whole.entered(Phase.SUCCEEDED, "Uploaded", "the hosts' traces are stored")
        return whole.with_analysis(analysis)

    async def _analysis(
        self, session: Session, files: list[Artifact], slots: Sequence[Slot]
    ) -> Analysis:
        """A snapshot is merged anew whenever a file joins it."""
        if self._merge.files != files:
            if self._merge.task:
                self._merge.task.cancel()
            self._merge = _Merge(files, _RUNNING)
        current, hosts = self._merge, {it.host for it in files}
        is_last = all(it.phase.finished for it in slots)
        is_due = current.retry_at is not None and (is_last or time.monotonic() >= current.retry_at)
        if is_due and not any(_is_analyzing(it) for it in slots if it.number in hosts):
            folder_of = await self._planner.folder(session)
            absent = [it.number or 0 for it in slots if it.number not in hosts]
            current.retry_at, current.task = None, waiting.spawn(current.attempt(folder_of, absent))
        if is_last and current.task:  # There may be no later round.
            await current.task
        return current.analysis


def _is_analyzing(slot: Slot) -> bool:
    analysis = slot.analysis
    answers = slot.last_heard and status.now() < slot.last_heard + _SILENCE
    return bool(
        answers and analysis and analysis.snapshot and analysis.state is AnalysisState.RUNNING
    )


def _why_no_summary(slots: Sequence[Slot]) -> dict[int, str]:
    return {
        it.number or 0: it.analysis.message
        for it in slots
        if it.analysis and it.analysis.state is AnalysisState.UNAVAILABLE
    } | {it.number or 0: it.message for it in slots if it.failure}


async def _merge_snapshot(
    folder_of: salvage.FolderOf, traces: Mapping[int, Artifact], absent: list[int]
) -> Analysis:
    files, why = list(traces.values()), "it has stored no file for this snapshot"
    skipped = dict.fromkeys(absent, Problem(reason="SnapshotSkipped", message=why))
    subfolder = f"snapshots/{files[0].trigger}-{files[0].firing}/"
    _, found = await _store_report(folder_of(), traces, skipped, (), files, subfolder)
    return await _store_summary(folder_of(), traces, dict.fromkeys(absent, why), found, subfolder)


async def _store_report(
    folder: Folder,
    traces: Mapping[int, Artifact],
    missing: Mapping[int, Problem],
    unrecorded: Iterable[NodeReport],
    artifacts: list[Artifact],
    subfolder: str = "",
) -> tuple[Report, list[Problem]]:
    """Merge the reports beside these traces. `folder` is the session's.

    `artifacts` also has the snapshots of hosts that are lost. Returns the merged report, and its
    problems other than the `missing` hosts. Raises StoreError or ValueError.
    """
    reports = {
        number: Report.model_validate_json(await folder.get(folder.beside(it.url, REPORT)) or b"")
        for number, it in traces.items()
    }
    report = await asyncio.to_thread(merged_report.merge, reports, missing)
    report.nodes += unrecorded
    report.artifacts = artifacts
    await folder.put(subfolder + REPORT, await asyncio.to_thread(report.text))
    return report, merged_report.problems_in(reports)


async def _store_summary(
    folder: Folder,
    traces: Mapping[int, Artifact],
    missing: Mapping[int, str],
    reported: Sequence[Problem],
    subfolder: str = "",
) -> Analysis:
    """`missing` says why a host may have no summary. Raises StoreError or ValueError."""
    summaries: dict[int, Summary] = {}
    room = _MOST_SUMMARY_BYTES
    for number, trace in traces.items():
        if not await folder.exists(name := folder.beside(trace.url, SUMMARY)):
            continue
        text = bytearray()
        async with contextlib.aclosing(folder.read(name)) as pieces:
            async for piece in pieces:
                if (room := room - len(piece)) < 0:
                    return Analysis.unavailable("the hosts' summaries are too large to merge here")
                text += piece
        summaries[number] = await asyncio.to_thread(Summary.model_validate_json, text)
    if not summaries:
        return Analysis.unavailable("no host stored one")
    without = sorted({*traces, *missing} - summaries.keys())
    causes = {number: missing.get(number, "it stored no summary") for number in without}
    summary = problems.stated_in(await asyncio.to_thread(merge.merge, summaries, causes), reported)
    await folder.put(subfolder + SUMMARY, await asyncio.to_thread(summary.text))
    return findings.brief(summary).model_copy(
        update={"summary_url": folder.url(subfolder + SUMMARY)}
    )
