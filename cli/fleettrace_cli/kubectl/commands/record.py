"""`kubectl fleettrace record` creates a session, follows it, and downloads its trace."""

import argparse
import os
import sys

from fleettrace_cli.analyze.flags import add_fail_on
from fleettrace_cli.errors import CommandError
from fleettrace_cli.kubectl import shared_flags


def add_flags(flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument
    targets = (
        "what to record: node/NAME, or the nodes and apps of deploy/NAME, sts/NAME, ds/NAME or "
        "job/NAME; pod/NAME records that pod's node, and the apps of pods there that have the "
        "same labels (default: every node)"
    )
    add("target", metavar="TARGET", nargs="?", help=targets)
    add("--node", metavar="NAME,...", action="append", default=[], help="record these nodes")
    add("--node-selector", metavar="LABELS", help="record the nodes with these labels")
    add(
        "-l",
        "--selector",
        metavar="LABELS",
        help="record the nodes and apps of the pods with these labels",
    )
    presets = (
        "which data to record: system, processes, scheduling, network, disk, apps, requests, "
        "profile or calls (default: system,processes, and if the chart allows it scheduling and, "
        "except in a ring without --keep, calls)"
    )
    add("-p", "--preset", metavar="NAME,...", action="append", default=[], help=presets)
    add(
        "--no-follow",
        dest="follow",
        action="store_false",
        help="record only the pods' own nodes, and not those that their calls can lead to",
    )
    scope = (
        "with Cluster the trace shows whole nodes, and with Namespace it names nothing of another "
        "namespace (default: Cluster, if the chart allows it in this namespace)"
    )
    add("--scope", type=str.capitalize, choices=("Cluster", "Namespace"), help=scope)
    add(
        "-d",
        "--duration",
        help="how long to record, such as 10s or 1m30s (default: 30s; with --ring, --keep or "
        "--trigger, as long as the chart allows)",
    )
    add(
        "-f",
        "--filename",
        metavar="FILE",
        help="a TraceSession, or a Perfetto TraceConfig in text format; - for standard input",
    )
    add(
        "--ring",
        action="store_true",
        help="keep only the newest data, which the `snapshot` command stores on request",
    )
    history = (
        "let each node hold this much history, such as 5m, and send it only for a snapshot; "
        "implies --ring"
    )
    add("--keep", metavar="DURATION", help=history)
    kinds = (
        "store a snapshot when this happens: oom, crash, slow-call=DURATION, alert=NAME, "
        "event=REASON, app=NAME, or an OpenTelemetry span that is slow=DURATION or failed; implies "
        "--ring; repeat for more"
    )
    add("--trigger", metavar="KIND", action="append", default=[], help=kinds)
    count = "how often each trigger may fire (default: 3 times, with a refill of 1h)"
    add("--max-count", metavar="NUMBER", type=int, help=count)
    refill = "give each trigger one firing back this often (default: 1h; with --max-count, never)"
    add("--refill", metavar="DURATION", help=refill)
    cooldown = "for how long a trigger is ignored after it has fired (default: 30s)"
    add("--cooldown", metavar="DURATION", help=cooldown)
    hooks = "tell this one of the chart's webhooks of each snapshot; repeat for more"
    add("--notify", metavar="WEBHOOK", action="append", default=[], help=hooks)
    add(
        "--buffer-size",
        metavar="SIZE",
        help="the size of the buffer that a host's nodes share, such as 256Mi (default: 64Mi)",
    )
    hosts = "how many host pods share the nodes: a number, or Auto (default: 1)"
    add("--hosts", metavar="NUMBER", type=_host_count, help=hosts)
    add("--store", help="the store to upload to, from the chart's stores (default: default)")
    add("--name", help="the session's name (default: trace-XXXXX)")
    earlier = "show what changed, by workload, from this earlier session or file to the new trace"
    add("--compare", metavar="OTHER", help=earlier)
    add_fail_on(flags)
    shared_flags.add_detach(flags)
    shared_flags.add_to(flags)
    shared_flags.add_dry_run(flags)
    shared_flags.add_output(flags)


def run(args: argparse.Namespace) -> int:
    from fleettrace_cli import output
    from fleettrace_cli.analyze import output as findings
    from fleettrace_cli.analyze.fail_on import FailOn
    from fleettrace_cli.kubectl import (
        cluster,
        contents,
        finder,
        progress,
        saving,
        session_builder,
        sessions,
    )

    fail_on = FailOn(args.fail_on, compares=args.compare is not None)
    judges = args.fail_on or args.compare is not None
    if judges and args.detach:
        raise CommandError("--detach: there are no findings yet; use --fail-on and --compare later")
    manifest = session_builder.manifest(args, lambda: cluster.chosen_by(args))
    metadata = manifest["metadata"]
    if args.namespace and metadata.setdefault("namespace", args.namespace) != args.namespace:
        raise CommandError(f"--namespace: the file's session is in {metadata['namespace']}")
    args.namespace = metadata.get("namespace")
    if args.dry_run == "client":
        output.emit(manifest, args.output or "yaml")
        return 0
    if args.to and not args.to.is_dir() and not os.access(args.to.parent, os.W_OK):
        raise CommandError(f"--to: cannot write into {args.to.parent}")
    with finder.finding(args) as find:
        earlier = None if args.compare is None else contents.summary(find, args.compare, None)
        session = sessions.Session.create(find.cluster, manifest, dry_run=args.dry_run == "server")
        if args.detach or args.dry_run == "server":
            return progress.print_change(args, session, "created")
        output.say(f"{session} created")
        try:
            progress.follow(session, "Ctrl-C stops it, and keeps the trace.", saving.is_stored)
        except KeyboardInterrupt:
            output.say("Stopping. Ctrl-C again leaves it to finish by itself.")
            session.change({"stop": True})
            progress.follow(session, "", saving.is_stored)
        trace = saving.save_result(args, find, session)
        if not (trace and judges):
            return 0 if trace else 1
        summary = trace.summary()
    if earlier:
        findings.say("")
        findings.print_comparison(earlier, summary, (args.compare, session.name), None, sys.stderr)
    return fail_on.exit_code(summary, earlier)


def _host_count(text: str) -> int | str:
    return int(text) if text.isascii() and text.isdigit() else text.capitalize()
