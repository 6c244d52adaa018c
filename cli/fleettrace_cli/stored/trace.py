"""A stored trace: one file, or one from each of its session's hosts."""

import abc
import contextlib
import functools
from collections.abc import Callable
from pathlib import Path

from fleettrace.api.status import Artifact
from fleettrace.report import Report
from fleettrace.summary import Summary
from fleettrace_analysis import merge, problems
from fleettrace_cli.analyze import files
from fleettrace_cli.errors import CommandError
from fleettrace_common.results import merged_report

NO_FILE = "it has stored no file for this trace"


def absent_hosts(its_files: list[Artifact], count: int) -> dict[int, str]:
    """Return the `missing` of a trace whose session is known only to have had so many hosts."""
    present = {it.host or 1 for it in its_files}
    return {it: NO_FILE for it in range(1, count + 1) if it not in present}


class Trace(abc.ABC):
    """Its methods raise CommandError. A session's only host has the number 0."""

    def __init__(
        self, its_files: list[Artifact], missing: dict[int, str], scratch: Callable[[], Path]
    ) -> None:
        """`missing` says why each of the other hosts has no file. `scratch` makes a directory."""
        self.files = its_files
        self.missing = missing
        self._scratch = scratch
        self._downloaded: dict[str, Path] = {}

    @abc.abstractmethod
    def beside(self, file: Artifact, name: str) -> bytes | None:
        """Return a file's "report" or "summary", if it has that."""

    @abc.abstractmethod
    def download(self, file: Artifact) -> Path:
        """Download a file into the directory, and verify it."""

    @abc.abstractmethod
    def summary(self, request: str | None = None) -> Summary:
        """Return the whole trace's summary, with the request that has this trace id."""

    @functools.cached_property
    def directory(self) -> Path:
        """Where its downloads go, and what is made of them."""
        return self._scratch()

    @property
    def size(self) -> int:
        return sum(it.size_bytes for it in self.files)

    def path_of(self, file: Artifact) -> Path:
        if file.url not in self._downloaded:
            self._downloaded[file.url] = self.download(file)
        return self._downloaded[file.url]

    @functools.cached_property
    def reports(self) -> dict[int, Report]:
        """The reports that can be read, by host."""
        found = {}
        for file in self.files:
            with contextlib.suppress(CommandError, ValueError):
                found[file.host or 0] = Report.model_validate_json(
                    self.beside(file, "report") or ""
                )
        return found

    @property
    def report(self) -> Report | None:
        """That of all the hosts together."""
        if not self.reports or 0 in self.reports:
            return self.reports.get(0)
        return merged_report.merge(self.reports, {})

    @functools.cached_property
    def summaries(self) -> dict[int, Summary]:
        """The summaries that are stored, by host."""
        return {
            it.host or 0: files.parsed(content, f"the summary of {it.url}")
            for it in self.files
            if (content := self.beside(it, "summary")) is not None
        }

    def stored_summary(self) -> Summary | None:
        """Return the summary as far as it is stored, without analysing anything."""
        return self.merged(self.summaries) if self.summaries else None

    def merged(self, by_host: dict[int, Summary]) -> Summary:
        summary = by_host.get(0)
        if not summary:
            hosts = {it.host or 0 for it in self.files} - by_host.keys()
            unjudged = dict.fromkeys(sorted(hosts), "it stored no summary")
            summary = merge.merge(by_host, self.missing | unjudged)
        if len(self.reports) < len(self.files):
            return summary
        return problems.stated_in(summary, merged_report.problems_in(self.reports))

    def has_stored(self, request: str | None) -> bool:
        """Whether the stored summaries are enough. A request can cross the nodes of two hosts."""
        if len(self.summaries) < len(self.files):
            return False
        with_spans = [it for it in self.summaries.values() if it.span_count]
        if not (request and with_spans):
            return True
        return not with_spans[1:] and any(it.trace_id == request for it in with_spans[0].requests)
