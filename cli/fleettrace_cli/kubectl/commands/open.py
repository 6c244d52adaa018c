"""`kubectl fleettrace open` shows a session's trace, or a file, in the Perfetto UI."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from fleettrace_cli.errors import CommandError
from fleettrace_cli.kubectl import shared_flags
from fleettrace_cli.viewer.flags import add_open

if TYPE_CHECKING:
    from fleettrace.summary import Summary
    from fleettrace_cli.kubectl.finder import Finder
    from fleettrace_cli.kubectl.traces import ClusterTrace


def add_flags(flags: argparse.ArgumentParser) -> None:
    shared_flags.add_session(flags, or_file=True)
    shared_flags.add_snapshot(flags)
    add_open(flags)


def run(args: argparse.Namespace) -> int:
    from fleettrace_cli import excerpts
    from fleettrace_cli.kubectl import finder, local_files
    from fleettrace_cli.viewer import server

    with finder.finding(args) as find:
        found = find.file_or_trace(args.session, args.snapshot)
        if not isinstance(found, Path):
            file, summary = _of_stored(args, found, None)
        elif local_files.needs_help(found, args.request, args):
            file, summary = _of_file(args, find, found)
        else:
            server.show_file(found, args)
            return 0
        find.disconnect()
        server.show(excerpts.Source([file]), summary, args)
    return 0


def _of_file(args: argparse.Namespace, find: Finder, file: Path) -> tuple[Path, Summary | None]:
    """The UI can show a file that nobody has analysed."""
    from fleettrace_cli import excerpts, output
    from fleettrace_cli.kubectl import local_files

    excerpt = file.resolve().with_name(f"{file.stem}-with-findings.pftrace")
    flags = [f"--to={excerpt.name}", *local_files.flags_of(args)]
    try:
        trace = local_files.stored_copy(find, file, "excerpt", flags, ["open", str(excerpt)])
    except CommandError as error:
        output.say(f"warning: {error}")
        return file, None
    if carried := excerpts.carried_by(file):
        vars(args).update(vars(excerpts.within(carried[0], args)))
    return _of_stored(args, trace, None if carried or trace.files[1:] else file)


def _of_stored(
    args: argparse.Namespace, trace: ClusterTrace, whole: Path | None
) -> tuple[Path, Summary | None]:
    """`whole` is the trace's only file, if this machine has that already."""
    from fleettrace_cli import excerpts
    from fleettrace_cli.analyze.files import request_in
    from fleettrace_cli.kubectl.questions import CannotAsk
    from fleettrace_cli.viewer import server

    summary = server.if_available(lambda: trace.summary(args.request))
    if not (trace.files[1:] or excerpts.is_wanted(args)):
        return whole or trace.path_of(trace.files[0]), summary
    if summary and args.request and not excerpts.is_wanted(args):
        args.node = sorted({it.node for it in request_in(summary, args.request).hops})
    advice = excerpts.advice_if_too_large(trace.size, summary, 1)
    if advice and not excerpts.is_wanted(args):
        raise CommandError(advice)
    try:
        return trace.excerpt(args), summary
    except CannotAsk as error:
        return _uncut(args, trace, summary, error), summary


def _uncut(
    args: argparse.Namespace, trace: ClusterTrace, summary: Summary | None, why: CommandError
) -> Path:
    """If nobody can cut or join, download the file of the host on which `open` would start."""
    from fleettrace_cli import output
    from fleettrace_cli.stored import answers

    numbered = list(enumerate(summary.findings if summary else (), 1))
    first = [it.node for _, it in numbered[max(args.finding or 1, 1) - 1 :][:1]]
    nodes = args.node if args.node or args.pod else first
    hosts = answers.hosts_with(trace, summary, nodes, args.pod)
    if len(hosts) > 1 and not args.request:
        raise why
    file = next((it for it in trace.files if it.host in hosts), trace.files[0])
    output.say(f"warning: {why}")
    if summary and file.host:
        output.say(f"This is the trace of host {file.host}. --node picks another host's.")
        own = {it.name for it in summary.nodes if it.host == file.host}
        if args.finding is None and not args.request:
            args.finding = next((number for number, it in numbered if it.node in own), None)
    return trace.path_of(file)
