"""`kubectl fleettrace analyze` prints the findings of a session or a file, or compares two."""

import argparse
import sys

from fleettrace_cli.analyze.flags import add_output
from fleettrace_cli.errors import CommandError
from fleettrace_cli.kubectl import shared_flags


def add_flags(flags: argparse.ArgumentParser) -> None:
    shared_flags.add_session(flags, or_file=True)
    shared_flags.add_snapshot(flags)
    add = flags.add_argument
    add(
        "--compare",
        metavar="OTHER",
        help="show what changed, by workload, from this earlier session or file to NAME",
    )
    add(
        "--compare-snapshot",
        metavar="NUMBER",
        type=int,
        help="compare with this snapshot of OTHER or, without --compare, of NAME",
    )
    as_stored = "show the summary as it was stored, even if an earlier release made it"
    add("--stored", action="store_true", help=as_stored)
    add_output(flags)


def run(args: argparse.Namespace) -> int:
    from fleettrace_cli.analyze import output
    from fleettrace_cli.analyze.fail_on import FailOn
    from fleettrace_cli.kubectl import contents, finder

    if args.compare_snapshot is not None and args.compare is None:
        args.compare = args.session
    output.check_flags(args)
    fail_on, earlier = FailOn(args.fail_on, compares=args.compare is not None), None
    with finder.finding(args) as find:
        if args.output == "pprof":
            sys.stdout.buffer.write(contents.profile(find, args))
            return 0
        summary, command = contents.to_show(find, args)
        if args.compare is not None:
            try:
                earlier = contents.summary(find, args.compare, args.compare_snapshot)
            except CommandError as error:
                message = str(error).replace("--snapshot:", "--compare-snapshot:", 1)
                raise CommandError(message) from None
    names = _label(args.compare, args.compare_snapshot), _label(args.session, args.snapshot)
    output.print_result(args, summary, command, earlier, names)
    return fail_on.exit_code(summary, earlier)


def _label(name: str, snapshot: int | None) -> str:
    return name if snapshot is None else f"snapshot {snapshot} of {name}"
