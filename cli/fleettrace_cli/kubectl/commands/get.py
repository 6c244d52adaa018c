"""`kubectl fleettrace get` downloads a session's trace, its snapshots, or a part of one."""

import argparse

from fleettrace_cli.analyze.flags import add_excerpt
from fleettrace_cli.errors import CommandError
from fleettrace_cli.kubectl import shared_flags


def add_flags(flags: argparse.ArgumentParser) -> None:
    shared_flags.add_session(flags)
    shared_flags.add_to(flags)
    shared_flags.add_snapshot(flags)
    flags.add_argument("--all", action="store_true", help="download the trace and every snapshot")
    add_excerpt(flags)
    shared_flags.add_output(flags)


def run(args: argparse.Namespace) -> int:
    from fleettrace_cli import excerpts
    from fleettrace_cli.kubectl import finder, saving

    if args.all and args.to and not args.to.is_dir():
        raise CommandError("--to: with --all it must be a directory")
    if args.all and excerpts.is_wanted(args):
        raise CommandError("--all: only one trace can be cut at a time; choose it with --snapshot")
    with finder.finding(args) as find:
        if args.all:
            saving.save_files(args, find.every_trace(args.session))
        elif excerpts.is_wanted(args):
            saving.save_excerpt(args, find.trace(args.session, args.snapshot), args)
        else:
            saving.save_trace(args, find.trace(args.session, args.snapshot))
    return 0
