"""Writes the tables of a trace, or of the traces of a session's several hosts."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from fleettrace.report import Report
from fleettrace.summary import Summary
from fleettrace_analysis import analyze
from fleettrace_analysis.reader import Reader, TraceError
from fleettrace_analysis.schedule import schedules
from fleettrace_analysis.survey.machine import Machine
from fleettrace_analysis.survey.survey import Survey
from fleettrace_analysis.tables import counters, listed, schema, spans
from fleettrace_analysis.tables._intervals import Rows, Shares
from fleettrace_analysis.tables.calls import CallTable
from fleettrace_analysis.tables.clock import Clock
from fleettrace_analysis.tables.parquet import File
from fleettrace_analysis.tables.peers import Peers
from fleettrace_analysis.tables.samples import SampleRows
from fleettrace_analysis.tables.schedule import ScheduleTables

__all__ = ["TraceError", "write"]

_Files = Mapping[schema.Table, File]


def write(traces: Sequence[tuple[Path, Report | None]], summary: Summary, directory: Path) -> None:
    """Write a file for each table. `summary` is that of all the traces, which are on one clock.

    Raises TraceError if a file is no trace, and OSError if a table cannot be written.
    """
    directory.mkdir(parents=True, exist_ok=True)
    peers = Peers()
    # The other end of a call may be in any of the traces. The first is surveyed only once.
    for path, report in traces[1:]:
        _Trace(path, report, summary).learn(peers)
    with contextlib.ExitStack() as stack:
        files = {
            it: stack.enter_context(
                File(it, directory, has_long_rows=it in (schema.SPANS, schema.SAMPLES))
            )
            for it in schema.TABLES
        }
        for index, (path, report) in enumerate(traces):
            trace = _Trace(path, report, summary)
            if not index:
                trace.learn(peers)
            trace.write(files, peers)
            del trace
        for rank, finding in enumerate(summary.findings, 1):
            files[schema.FINDINGS].add(listed.finding_row(rank, finding))


class _Trace:
    def __init__(self, path: Path, report: Report | None, summary: Summary) -> None:
        self._reader, self._report = Reader(path), report
        self._survey = survey = Survey.of(self._reader)
        shift = survey.to_trace_clock
        origin = summary.start_ns - round((summary.offset_seconds or 0) * 1e9)
        self._clock = Clock.within_limits(shift, origin - shift)
        self._steps = analyze.steps_of(survey, None)._replace(are_kept=False)

    def learn(self, peers: Peers) -> None:
        if any(it.has_calls for it in self._survey.machines.values()):
            for machines in self._batches():
                CallTable(self._reader, self._survey, machines, self._clock).learn(peers)

    def write(self, files: _Files, peers: Peers) -> None:
        reader, survey, clock = self._reader, self._survey, self._clock
        spans.write(reader, survey, clock, files[schema.SPANS])
        for machines in self._batches():
            self._write_schedules(machines, files)
            CallTable(reader, survey, machines, clock).write(peers, files[schema.CALLS])
            SampleRows(survey, clock, files[schema.SAMPLES]).read(reader, machines)
            counters.write(reader, survey, machines, clock, files[schema.COUNTERS])

    def _batches(self) -> Iterator[list[Machine]]:
        return ([it for it in batch if it.end] for batch in self._survey.batches())

    def _write_schedules(self, machines: list[Machine], files: _Files) -> None:
        """The first reading gives the pods, and what the second needs to make the intervals."""
        survey, steps = self._survey, self._steps
        tables = ScheduleTables(survey, self._clock, files[schema.INTERVALS], files[schema.THREADS])
        shares = {it.id: Shares() for it in machines}
        first = schedules.read(self._reader, machines, steps, shares)
        rows: dict[int, Rows] = {}
        for machine in machines:
            if schedule := first.pop(machine.id, None):
                rows[machine.id] = tables.consumer(machine, schedule, shares[machine.id])
            node = analyze.measure(survey, machine, schedule, steps, self._report)
            for pod in node.pods.values():
                files[schema.PODS].add(listed.pod_row(pod.listed))
        schedules.read(self._reader, machines, steps, rows)
        tables.finish()
