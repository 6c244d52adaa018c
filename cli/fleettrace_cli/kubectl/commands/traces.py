"""`kubectl fleettrace traces` lists what the stores have for a namespace."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from fleettrace_cli.kubectl import shared_flags

if TYPE_CHECKING:
    from fleettrace.api.questions import StoredTrace

NAMESPACE_HELP = "the namespace whose traces to list"


def add_flags(flags: argparse.ArgumentParser) -> None:
    only = "list only the traces of the sessions that have or had this name"
    flags.add_argument("session", metavar="NAME", nargs="?", help=only)
    shared_flags.add_output(flags)


def run(args: argparse.Namespace) -> int:
    """The exit code is 1 if the list may be incomplete."""
    from fleettrace_cli import output
    from fleettrace_cli.kubectl import cluster, questions

    name = args.session and args.session.rpartition("/")[2].partition("@")[0]
    with cluster.chosen_by(args) as api:
        traces, warnings = questions.stored_traces(api, name or None)
    if args.output:
        shown = {"items": [it.to_json() for it in traces], "warnings": warnings}
        output.emit(shown, args.output)
    elif traces:
        head = ("ID", "TRACE", "NODES", "SIZE", "AGE", "SESSION")
        print(output.table([head, *map(_row, traces)]))
    else:
        of = f" of a session {name}" if name else ""
        output.say(f"No traces{of} are stored for the namespace {api.namespace}.")
    for warning in warnings:
        output.say(f"warning: {warning}")
    return int(bool(warnings))


def _row(it: StoredTrace) -> tuple[str, ...]:
    from fleettrace.api import scalars
    from fleettrace.api.status import HANDOVER
    from fleettrace_cli.kubectl.listing import age_of

    kind = f"snapshot{f' {it.snapshot}' * bool(it.snapshot)}: {it.trigger}"
    kind = {None: "main", HANDOVER: "handover"}.get(it.trigger, kind)
    return (
        it.id,
        kind + ", partial" * bool(it.partial),
        str(it.nodes),
        scalars.show_size(it.size_bytes),
        age_of(it.time),
        "exists" if it.session_exists else "deleted",
    )
