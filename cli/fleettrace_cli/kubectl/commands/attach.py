"""`kubectl fleettrace attach` follows an existing session, and downloads its trace."""

import argparse

from fleettrace_cli.kubectl import shared_flags


def add_flags(flags: argparse.ArgumentParser) -> None:
    shared_flags.add_session(flags)
    shared_flags.add_to(flags)
    shared_flags.add_output(flags)


def run(args: argparse.Namespace) -> int:
    from fleettrace_cli.kubectl import finder, progress, saving
    from fleettrace_cli.kubectl.sessions import Session

    with finder.finding(args) as find:
        if not isinstance(found := find.session_or_trace(args.session), Session):
            saving.save_with_findings(args, found)
            return 0
        progress.follow(found, "Ctrl-C leaves it running.", saving.is_stored)
        return 0 if saving.save_result(args, find, found) else 1
