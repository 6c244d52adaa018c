"""`kubectl fleettrace stop` asks a session to finish now."""

import argparse

from fleettrace_cli.kubectl import shared_flags


def add_flags(flags: argparse.ArgumentParser) -> None:
    shared_flags.add_session(flags)
    shared_flags.add_dry_run(flags)
    shared_flags.add_output(flags)


def run(args: argparse.Namespace) -> int:
    from fleettrace_cli.kubectl import finder, progress

    with finder.finding(args) as find:
        session = find.session(args.session)
        if args.dry_run != "client":
            session.change({"stop": True}, dry_run=args.dry_run == "server")
        return progress.print_change(args, session, "stopped")
