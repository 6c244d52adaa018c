"""Gets the Summary of a local file, which is a trace or a summary.json."""

import argparse
import codecs
import contextlib
import json
import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from pydantic import ValidationError

from fleettrace.report import Report
from fleettrace.summary import FORMAT_VERSION, Request, Summary
from fleettrace_cli import compiled, excerpts
from fleettrace_cli.analyze import parts
from fleettrace_cli.errors import CommandError
from fleettrace_common import checksums

LARGEST_JSON = 256 << 20

_JSON_STARTS = (b"{", codecs.BOM_UTF8 + b"{", codecs.BOM_UTF16_LE + b"{")
"""Windows PowerShell redirects output to a file in UTF-16."""


def summary_of(
    path: Path, request: str | None = None, part: argparse.Namespace | None = None
) -> Summary:
    """With `request`, a trace id, the analysis explains that request and not the slowest ones.

    `part` has --node, --pod, --start and --end.
    """
    part = part if part and excerpts.is_wanted(part) else None
    try:
        if not is_summary(path):
            if part:
                return summary_of_part(excerpts.Source([path]), part, report_beside(path), request)
            return analyzer()(path, report_beside(path), request)
        if part:
            raise CommandError(f"{path}: a summary cannot be cut; give the trace itself")
        with path.open("rb") as file:
            return parsed(file.read(LARGEST_JSON + 1), str(path))
    except OSError as error:
        raise CommandError(f"{path}: {error.strerror or error}") from None


def is_summary(path: Path) -> bool:
    """Whether the file is JSON, and so no trace. Raises CommandError if it cannot be read."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise CommandError(f"{path}: it must be a regular file, and not a directory or a pipe")
        with path.open("rb") as file:
            # A trace begins with a newline, so white space must not be skipped here.
            return file.read(4).startswith(_JSON_STARTS)
    except OSError as error:
        raise CommandError(f"{path}: {error.strerror or error}") from None


def summary_of_part(
    source: excerpts.Source, part: argparse.Namespace, report: Report | None, request: str | None
) -> Summary:
    """Analyse an excerpt as if nothing else had been recorded."""
    analyze = analyzer()
    beside = source.files[0].parent if os.access(source.files[0].parent, os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix=".fleettrace-", dir=beside) as directory:
        excerpt = excerpts.write(source, path := Path(directory, "excerpt.pftrace"), part)
        if report and excerpt.nodes is not None:
            nodes = [it for it in report.nodes if it.name in excerpt.nodes]
            problems = [it for it in report.problems if not it.node or it.node in excerpt.nodes]
            report = report.model_copy(update={"nodes": nodes, "problems": problems})
        return analyze(path, report, request)


def open_command(path: Path) -> list[str]:
    """Return the command that opens a trace, or the trace that is stored beside a summary.json."""
    if path.suffix == ".json":
        beside = path.with_name("trace.pftrace")
        path = beside if beside.is_file() else Path("TRACE")
    return ["fleettrace", "open", str(path)]


def parsed(text: bytes, name: str) -> Summary:
    """Parse a summary.json. `name` is what an error calls it."""
    refusal = f"{name}: it is neither a Perfetto trace in protobuf format nor a summary.json"
    if len(text) > LARGEST_JSON:
        raise CommandError(f"{refusal}: it is JSON of more than {LARGEST_JSON >> 20} MiB")
    try:
        data = json.loads(text)
        version = data.get("formatVersion") if isinstance(data, dict) else None
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise CommandError(f"{name}: its formatVersion is {version}; upgrade fleettrace")
        return Summary.model_validate(data)
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"]))
        raise CommandError(f"{refusal}: {field}: {first['msg']}") from None
    except (ValueError, RecursionError) as error:
        raise CommandError(f"{refusal}: {error}") from None


def analyzer() -> Callable[[Path, Report | None, str | None], Summary]:
    """Return `fleettrace_analysis.analyze.analyze`. It and this raise CommandError."""
    analysis = _analysis()

    def run(trace: Path, report: Report | None, request: str | None) -> Summary:
        try:
            summary: Summary = analysis.analyze(trace, report, request)
        except analysis.TraceError as error:
            raise CommandError(str(error)) from None
        carried = excerpts.carried_by(trace)
        return parts.placed(summary, carried[0]) if carried else summary

    return run


def pprof_of(trace: Path) -> bytes:
    if trace.suffix == ".json":
        raise CommandError(f"-o pprof: {trace} has no whole stacks; give the trace itself")
    analysis = _analysis()
    try:
        return bytes(analysis.as_pprof(trace))
    except analysis.TraceError as error:
        raise CommandError(str(error)) from None


def request_in(summary: Summary, wanted: str) -> Request:
    for request in summary.requests:
        if request.trace_id == wanted:
            return request
    if not summary.span_count:
        raise CommandError("--request: this trace has no spans; record with the `requests` preset")
    raise CommandError(
        f"--request: {wanted} is not among the slowest, and a summary has no others; give the trace"
        if summary.requests
        else f"--request: none of this trace's {summary.span_count:,} spans has the id {wanted}"
    )


def _analysis() -> ModuleType:
    """Import the compiled analysis, which nothing else in the plugin needs."""
    if why := compiled.why_missing():
        raise CommandError(f"this installation cannot analyse a trace itself: {why}")
    from fleettrace_analysis import analyze

    return analyze


def report_beside(trace: Path) -> Report | None:
    """Return the report.json in the trace's directory, unless it describes another trace."""
    with contextlib.suppress(OSError, ValueError):
        path = trace.with_name("report.json")
        if not path.is_file() or path.stat().st_size > LARGEST_JSON:
            return None
        report = Report.model_validate_json(path.read_bytes())
        if report.artifacts and report.artifacts[0].size_bytes == trace.stat().st_size:
            return report if checksums.sha256(trace) == report.artifacts[0].sha256 else None
    return None
