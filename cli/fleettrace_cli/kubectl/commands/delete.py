"""`kubectl fleettrace delete` removes traces from their store."""

import argparse

from fleettrace_cli.kubectl import shared_flags

NAMESPACE_HELP = "the namespace that the traces belong to"


def add_flags(flags: argparse.ArgumentParser) -> None:
    summary = "the id of a trace, as `traces` lists it; it is deleted for good"
    flags.add_argument("ids", metavar="ID", nargs="+", help=summary)
    shared_flags.add_dry_run(flags)
    shared_flags.add_output(flags)


def run(args: argparse.Namespace) -> int:
    """As in kubectl, one that fails does not keep the others from being deleted."""
    from fleettrace_cli import output
    from fleettrace_cli.kubectl import cluster, questions, traces
    from fleettrace_cli.query import cache

    deleted, is_dry = [], args.dry_run != "none"
    with cluster.chosen_by(args) as api:
        wanted = [questions.checked_id(api, it) for it in dict.fromkeys(args.ids)]
        for trace_id in wanted:
            try:
                deleted.append(trace := questions.delete(api, trace_id, dry_run=is_dry))
            except questions.Unanswered as error:
                output.say(f"error: {trace_id} was not deleted: {error}")
                continue
            if not is_dry:
                cache.forget(traces.tables_key(trace.id, trace.size_bytes))
            if not args.output:
                print(f"{trace.id} deleted{' (dry run)' * is_dry}", flush=True)
    if args.output:
        output.emit({"items": [it.to_json() for it in deleted]}, args.output)
    return int(len(deleted) < len(wanted))
