"""Saves traces where --to says, and prints their paths or what -o asks for."""

import argparse
import contextlib
import posixpath
import shlex
import shutil
from collections.abc import Iterable
from pathlib import Path

from fleettrace.api.status import Phase, Status
from fleettrace_cli import excerpts, output
from fleettrace_cli.kubectl import download, findings
from fleettrace_cli.kubectl.cluster import PluginError
from fleettrace_cli.kubectl.finder import Finder
from fleettrace_cli.kubectl.sessions import Session
from fleettrace_cli.kubectl.traces import ClusterTrace
from fleettrace_common import checksums


def is_stored(status: Status) -> bool:
    return status.report_url is not None


def save_result(args: argparse.Namespace, finder: Finder, session: Session) -> ClusterTrace | None:
    """Return the session's trace, or None if the session has failed."""
    if session.status.phase is Phase.FAILED:
        if args.output:
            output.emit(session.body, args.output)
        return None
    with contextlib.suppress(PluginError):
        report = session.report()
        output.say(
            "\n".join([*output.notes(report, session.body["spec"]), output.nodes(report, 20)])
        )
    save_with_findings(args, trace := finder.of_session(session, None))
    return trace


def save_with_findings(args: argparse.Namespace, trace: ClusterTrace) -> None:
    save_trace(args, trace)
    findings.print_after_recording(trace)
    output.say(f"To see it: {shlex.join(trace.command('open'))}")


def save_trace(args: argparse.Namespace, trace: ClusterTrace) -> None:
    """If --to names one file, the files of several hosts are joined into it."""
    if trace.files[1:] and args.to and not args.to.is_dir():
        save_excerpt(args, trace, None)
    else:
        save_files(args, [trace])


def save_files(args: argparse.Namespace, traces: Iterable[ClusterTrace]) -> None:
    session, saved = "", []
    for trace in traces:
        session = trace.names.session
        for file in trace.files:
            path = download.save(trace.origin, file, args.to or Path(), trace.file_name(file))
            saved.append({"file": str(path), "id": trace.id, **file.to_json()})
            if not args.output:
                print(path, flush=True)
    if args.output:
        output.emit({"session": session, "files": saved}, args.output)


def save_excerpt(
    args: argparse.Namespace, trace: ClusterTrace, part: argparse.Namespace | None
) -> None:
    to = args.to or Path()
    try:
        made = trace.excerpt(part)
        shutil.move(made, to := download.destination(to, made.name, checksums.sha256(made)))
    except OSError as error:
        raise PluginError(f"cannot write {to}: {error.strerror or error}") from None
    if carried := excerpts.carried_by(to):
        output.say(carried[0].description)
    if not args.output:
        print(to, flush=True)
        return
    urls = [it.url for it in trace.files]
    whole = posixpath.commonprefix(urls).rpartition("/")[0] if urls[1:] else urls[0]
    file = {"file": str(to), "sizeBytes": to.stat().st_size, "excerptOf": whole}
    output.emit({"session": trace.names.session, "files": [file]}, args.output)
