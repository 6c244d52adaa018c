"""Prints the progress and result of `fleettrace run`. Progress goes to standard error."""

import shlex
import sys
import time
from pathlib import Path
from types import TracebackType
from typing import Self

from rich.console import Console
from rich.status import Status
from rich.text import Text

from fleettrace.api import scalars
from fleettrace.api.spec import Spec
from fleettrace.api.status import Phase
from fleettrace.report import Progress, Report
from fleettrace_cli import output
from fleettrace_common.plan.job import Job


class Display:
    """Prints a line for each phase and, on a terminal, a live status line below them."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self._live = Status("", console=self._console)
        self._shown: tuple[Phase, str] | None = None
        self._since = time.monotonic()

    def __enter__(self) -> Self:
        self._live.start()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        self._live.stop()

    def say(self, line: str) -> None:
        self._console.print(line)

    def update(self, progress: Progress) -> None:
        line = progress.message
        if progress.phase is Phase.RECORDING:
            nodes = f"{progress.recorded} of {len(self._job.nodes)} nodes"
            line = f"{nodes}, {progress.message}; Ctrl-C finishes early"
        if (progress.phase, progress.reason) != self._shown:
            self._shown, self._since = (progress.phase, progress.reason), time.monotonic()
            self.say(f"{progress.phase}: {line}")
        if progress.phase is Phase.RECORDING:
            elapsed = f"{time.monotonic() - self._since:.0f}s"
            line = f"{elapsed}, {scalars.show_size(progress.received_bytes)} received"
        self._live.update(Text(line))


def print_result(progress: Progress, spec: Spec) -> None:
    for problem in progress.problems:
        print(f"Degraded: {problem}", file=sys.stderr)
    if more := progress.problem_count - len(progress.problems):
        print(f"Degraded: and {more} more, in report.json", file=sys.stderr)
    if progress.phase is Phase.SUCCEEDED and progress.report_url:
        report = Path(progress.report_url.removeprefix("file://")).read_bytes()
        for note in output.notes(Report.model_validate_json(report), spec.to_json()):
            print(note, file=sys.stderr)
    print(f"{progress.phase}: {progress.message}", file=sys.stderr)
    if progress.phase is Phase.SUCCEEDED:
        trace = progress.artifacts[0]
        print(f"Trace:  {trace.url.removeprefix('file://')}")
        print(f"Report: {(progress.report_url or '').removeprefix('file://')}")
        for snapshot in progress.artifacts[1:]:
            print(f"Snapshot: {snapshot.url.removeprefix('file://')}")
        size, path = scalars.show_size(trace.size_bytes), trace.url.removeprefix("file://")
        print(f"To see it ({size}): {shlex.join(['fleettrace', 'open', path])}")
