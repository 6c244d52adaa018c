"""Makes the files that answer a question about a stored trace. It needs the compiled analysis."""

import argparse
import contextlib
import re
from pathlib import Path

from fleettrace import __version__
from fleettrace.api.questions import Ask, Question
from fleettrace.api.status import Artifact
from fleettrace.summary import Summary
from fleettrace_analysis import progress
from fleettrace_cli import excerpts, flag_values
from fleettrace_cli.analyze import files
from fleettrace_cli.errors import CommandError
from fleettrace_cli.query import local
from fleettrace_cli.stored.trace import Trace


def write(trace: Trace, question: Question, directory: Path) -> None:
    """Write the answer's files into an empty directory. Raises CommandError."""
    part = part_in(question)
    if question.ask is Ask.SUMMARY:
        if excerpts.is_wanted(part):
            source = _source(trace, part, trace.stored_summary())
            progress.begin("cutting the part out, and analysing it")
            summary = files.summary_of_part(source, part, trace.report, question.request)
        else:
            summary = trace.summary(question.request)
        (directory / "summary.json").write_bytes(summary.text())
    elif question.ask is Ask.EXCERPT:
        whole = None
        with contextlib.suppress(CommandError):  # A trace that cannot be analysed can still be cut.
            whole = trace.summary()
        source = _source(trace, part, whole)._replace(id=question.trace)
        progress.begin("cutting the trace", has_batches=False)
        excerpts.write(source, directory / "excerpt.pftrace", part, whole)
    elif question.ask is Ask.PROFILE:
        path = _as_one_file(trace, trace.files)
        progress.begin("reading the samples")
        (directory / "cpu.pprof").write_bytes(files.pprof_of(path))
    else:
        summary = trace.summary()
        each = [(trace.path_of(it), trace.reports.get(it.host or 0)) for it in trace.files]
        progress.begin("making the tables")
        local.write(each, summary, directory)


def analyzed(trace: Trace, request: str | None, *, renew: bool) -> Summary:
    """Analyse the files that lack a summary or, with `renew`, that have an earlier release's."""
    analyze, by_host = files.analyzer(), {}
    for file in trace.files:
        stored = trace.summaries.get(host := file.host or 0)
        lacks_request = request and not host and not trace.has_stored(request)
        if not stored or lacks_request or (renew and is_older(stored)):
            path = trace.path_of(file)
            progress.begin("analysing the trace" + f" of host {host}" * bool(host))
            stored = analyze(path, trace.reports.get(host), None if host else request)
        by_host[host] = stored
    summary = trace.merged(by_host)
    with_spans = [it for it in trace.files if it.host and by_host[it.host].span_count]
    if request and with_spans:
        path = _as_one_file(trace, with_spans)
        progress.begin("following the request")
        summary.requests = analyze(path, None, request).requests
    return summary


def is_older(summary: Summary) -> bool:
    """Whether an earlier release made it."""

    def numbers(version: str) -> list[int]:
        return [int(it) for it in re.findall(r"\d{1,9}", version)[:3]]

    return numbers(summary.analyzed_by or "") < numbers(__version__)


def fields_of(part: argparse.Namespace) -> dict[str, object]:
    """Turn --node, --pod, --start and --end into the fields of a question."""
    nodes, pods = (sorted(set(it)) or None for it in (part.node, part.pod))
    start, end = (
        None if it is None else flag_values.show_time(it) for it in (part.start, part.end)
    )
    return {"nodes": nodes, "pods": pods, "start": start, "end": end}


def part_in(question: Question) -> argparse.Namespace:
    """Turn a question's fields back into those flags."""
    part = argparse.Namespace(node=question.nodes or [], pod=question.pods or [])
    for field, text in (("start", question.start), ("end", question.end)):
        try:
            setattr(part, field, None if text is None else flag_values.time(text))
        except argparse.ArgumentTypeError as error:
            raise CommandError(f"spec.{field}: {error}") from None
    return part


def _source(trace: Trace, part: argparse.Namespace, summary: Summary | None) -> excerpts.Source:
    """Download those of the files that have what --node and --pod ask for."""
    wanted, origin = trace.files, None
    if trace.files[1:]:
        origin = summary.start_ns if summary and summary.nodes else None
        if origin or not any(isinstance(it, float) for it in (part.start, part.end)):
            hosts = hosts_with(trace, summary, part.node, part.pod)
            wanted = [it for it in wanted if it.host in hosts] or wanted
    share = sum(it.size_bytes for it in wanted) / max(trace.size, 1)
    return excerpts.Source([trace.path_of(it) for it in wanted], origin, share)


def hosts_with(
    trace: Trace, summary: Summary | None, nodes: list[str], pods: list[str]
) -> set[int | None]:
    """Return the hosts of these nodes and pods, or none if that is not known of them all."""
    listed = summary.pods if summary else []
    of_pods = [[it.node for it in listed if name in (it.pod, it.name)] for name in pods]
    names = {*nodes, *(node for it in of_pods for node in it)}
    hosts: dict[str, int | None] = {
        node.name: host for host, it in trace.reports.items() for node in it.nodes
    }
    hosts |= {it.name: it.host for it in (summary.nodes if summary else ())}
    return {hosts[it] for it in names} if all(of_pods) and names <= hosts.keys() else set()


def _as_one_file(trace: Trace, wanted: list[Artifact]) -> Path:
    paths = [trace.path_of(it) for it in wanted]
    if not paths[1:]:
        return paths[0]
    progress.begin("joining the hosts' traces", has_batches=False)
    excerpts.write(excerpts.Source(paths), joined := trace.directory / "joined.pftrace")
    return joined
