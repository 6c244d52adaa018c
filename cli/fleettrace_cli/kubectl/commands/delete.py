"""`kubectl fleettrace delete` removes traces from their store."""

import argparse

from fleettrace_cli.errors import CommandError
from fleettrace_cli.kubectl import shared_flags

NAMESPACE_HELP = "the namespace that the traces belong to"


def add_flags(flags: argparse.ArgumentParser) -> None:
    summary = "the id of a trace, as `traces` lists it; it is deleted for good"
    flags.add_argument("ids", metavar="ID", nargs="+", help=summary)
    shared_flags.add_output(flags)


def run(args: argparse.Namespace) -> int:
    """As in kubectl, one that fails does not keep the others from being deleted."""
    import shlex

    from fleettrace.api.questions import is_trace_id
    from fleettrace_cli import output
    from fleettrace_cli.kubectl import cluster, questions, traces
    from fleettrace_cli.query import cache

    wanted, deleted = list(dict.fromkeys(args.ids)), []
    with cluster.chosen_by(args) as api:
        if wrong := [it for it in wanted if not is_trace_id(it)]:
            listing = shlex.join(api.command("traces"))
            raise CommandError(
                f"{wrong[0]!r} is not a trace's id; `{listing}` lists them. "
                "To delete a session, use `kubectl delete ts`."
            )
        for trace_id in wanted:
            try:
                deleted.append(trace := questions.delete(api, trace_id))
            except questions.Unanswered as error:
                output.say(f"error: {trace_id} was not deleted: {error}")
                continue
            cache.forget(traces.tables_key(trace.id, trace.size_bytes))
            if not args.output:
                print(f"{trace.id} deleted", flush=True)
    if args.output:
        output.emit({"items": [it.to_json() for it in deleted]}, args.output)
    return int(len(deleted) < len(wanted))
