"""Prints a session's findings, for `record`, `attach` and `status`."""

import shlex
import sys

from fleettrace_cli.analyze import output, text
from fleettrace_cli.errors import CommandError
from fleettrace_cli.kubectl.progress import follow
from fleettrace_cli.kubectl.sessions import Session
from fleettrace_cli.kubectl.traces import ClusterTrace


def print_after_recording(trace: ClusterTrace) -> None:
    """Wait for the session's end, and print its findings to standard error.

    The trace is already saved, so nothing that happens here makes the command fail.
    """
    command, analysis = shlex.join(trace.command("analyze")), None
    try:
        if isinstance(trace.origin, Session):
            analysis = follow(trace.origin, "Ctrl-C skips the findings.").analysis
        if summary := trace.stored_summary():
            output.print_lines(text.after_recording(summary, command), sys.stderr)
            return
        output.say(f"Findings: {analysis.message if analysis else 'no summary is stored'}")
        output.say(f"To analyse the trace: {command}")
    except CommandError as error:
        output.say(f"warning: cannot get the findings: {error}")
    except KeyboardInterrupt:
        output.say(f"To see the findings later: {command}")


def print_status(session: Session) -> None:
    if analysis := session.status.analysis:
        flag = f" --snapshot {analysis.snapshot}" if analysis.snapshot else ""
        command = shlex.join(session.cluster.command("analyze", session.name)) + flag
        output.print_lines(["", *text.of_status(analysis, command)], sys.stdout)
