"""`kubectl fleettrace status` prints a session's state, its nodes and its findings."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from fleettrace_cli.errors import CommandError
from fleettrace_cli.kubectl import shared_flags

if TYPE_CHECKING:
    from fleettrace_cli.kubectl.sessions import Session
    from fleettrace_cli.kubectl.traces import ClusterTrace


def add_flags(flags: argparse.ArgumentParser) -> None:
    shared_flags.add_session(flags)
    shared_flags.add_output(flags)


def run(args: argparse.Namespace) -> int:
    from fleettrace_cli.kubectl import finder
    from fleettrace_cli.kubectl.sessions import Session

    with finder.finding(args) as find:
        found = find.session_or_trace(args.session)
        return _status(args, found) if isinstance(found, Session) else _of_trace(args, found)


def _of_trace(args: argparse.Namespace, trace: ClusterTrace) -> int:
    """All that is left of a session's status is in the report and the summary of its trace."""
    import shlex
    import sys

    from fleettrace_cli import output
    from fleettrace_cli.analyze import output as printing
    from fleettrace_cli.analyze import text
    from fleettrace_common.results import findings

    if not (report := trace.report):
        raise CommandError(f"the report of {trace.id} cannot be read")
    summary = trace.stored_summary()
    analysis = summary and findings.brief(summary)
    if args.output:
        shown = {"id": trace.id, "report": report.to_json()}
        output.emit(shown | {"analysis": analysis and analysis.to_json()}, args.output)
        return 0
    times = f"from {report.start_time:%Y-%m-%d %H:%M:%S} to {report.end_time:%Y-%m-%d %H:%M:%S} UTC"
    lines = [
        f"Stored: {trace.id}, recorded {times}",
        *(f"Degraded: {it}" for it in report.problems),
    ]
    print(
        output.printable("\n".join([*lines, *output.notes(report, {}), "", output.nodes(report)]))
    )
    if analysis:
        command = shlex.join(trace.command("analyze"))
        printing.print_lines(["", *text.of_status(analysis, command)], sys.stdout)
    return 0


def _status(args: argparse.Namespace, session: Session) -> int:
    from fleettrace_cli import output
    from fleettrace_cli.kubectl import findings, progress

    status, report = session.status, None
    try:
        report = session.report() if status.start_time else None
    except CommandError as error:
        output.say(f"warning: no figures by node: {error}")
    if args.output:
        shown = status.model_copy(update={"download": None}).to_json()
        output.emit({"status": shown, "report": report and report.to_json()}, args.output)
        return 0
    problems = report.problems if report else status.nodes.problems
    lines = [output.headline(status), *progress.scope_lines(status), *output.details(status)]
    lines += [
        *(f"Degraded: {it}" for it in problems),
    ]
    lines += output.notes(report, session.body.get("spec", {})) if report else ()
    print(output.printable("\n".join(lines)))
    if report:
        print(f"\n{output.nodes(report)}")
    findings.print_status(session)
    return 0
