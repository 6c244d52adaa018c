"""Shows a session's progress: a line for each change and, on a terminal, a live table of nodes."""

import argparse
import contextlib
import time
from collections.abc import Callable

from rich.console import Console
from rich.live import Live
from rich.text import Text

from fleettrace.api.status import Phase, Status
from fleettrace_cli import output
from fleettrace_cli.kubectl.cluster import PluginError
from fleettrace_cli.kubectl.sessions import Session

_PERIOD = 0.5
_OPERATOR_TIMEOUT = 30.0

_printed: set[str] = set()


def follow(
    session: Session, hint: str, done: Callable[[Status], bool] = lambda status: False
) -> Status:
    """Print progress until the session finishes or `done` returns True, and return its status.

    Once the operator has picked the session up, only the session's own timeouts limit the wait.
    """
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    began = time.monotonic()
    live = Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False)
    with live if console.is_terminal else contextlib.nullcontext():
        while True:
            status = session.refresh()
            for line in _lines(status):
                if line not in _printed:
                    _printed.add(line)
                    console.print(output.printable(line))
            if status.phase.finished or done(status):
                return status
            if not status.conditions and time.monotonic() - began > _OPERATOR_TIMEOUT:
                raise PluginError(
                    f"no operator has taken {session} up; see `kubectl fleettrace doctor`"
                )
            if console.is_terminal:
                live.update(Text(_table(session, hint, console.height - 6)), refresh=True)
            time.sleep(_PERIOD)


def print_change(args: argparse.Namespace, session: Session, done: str) -> int:
    if args.output:
        output.emit(session.body, args.output)
    else:
        suffix = {"none": "", "client": " (dry run)", "server": " (server dry run)"}[args.dry_run]
        print(f"{session} {done}{suffix}")
    return 0


def scope_lines(status: Status) -> list[str]:
    line = "Scope: Namespace, so the trace names nothing of another namespace"
    return [line] * (status.scope == "Namespace")


def _lines(status: Status) -> list[str]:
    problems = status.nodes.problems if status.phase.finished else []
    return [
        *scope_lines(status),
        *(f"Degraded: {it}" for it in problems),
        *([output.headline(status)] if status.message else []),
        *output.snapshots(status),
    ]


def _table(session: Session, hint: str, room: int) -> str:
    if session.status.phase is Phase.RECORDING:
        with contextlib.suppress(PluginError):
            return f"{output.nodes(session.report(), max(room, 3))}\n{hint}"
    return hint
