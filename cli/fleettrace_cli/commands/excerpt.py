"""Save a trace, or a part of it, with the whole trace's findings inside.

`open` shows such a file at its finding, even where the compiled analysis is not installed.
"""

import argparse
import tempfile
from pathlib import Path

from fleettrace_cli import excerpts, flag_values, output
from fleettrace_cli.analyze import files
from fleettrace_cli.analyze.flags import add_excerpt
from fleettrace_cli.errors import CommandError
from fleettrace_cli.running import exit_code_of
from fleettrace_common.runtime import daemon


def main(argv: list[str]) -> int:
    flags = daemon.parser("excerpt", __doc__)
    flags.add_argument("trace", metavar="TRACE", type=Path, help="the trace's file")
    flags.add_argument("--to", metavar="FILE", type=Path, required=True, help="the file to write")
    request = "explain the request with this OpenTelemetry trace id, and open there"
    flags.add_argument("--request", metavar="TRACE_ID", type=flag_values.trace_id, help=request)
    add_excerpt(flags)
    args = flags.parse_args(argv)
    return exit_code_of(lambda: _save(args))


def _save(args: argparse.Namespace) -> None:
    if files.is_summary(args.trace):
        raise CommandError(f"{args.trace} is a summary; give the trace that it describes")
    if args.to.exists() and args.to.samefile(args.trace):
        raise CommandError("--to: the excerpt would replace its trace")
    _, summary = excerpts.carried_by(args.trace) or (None, None)
    if args.request or not summary:
        summary = files.summary_of(args.trace, args.request)
    if args.request:
        files.request_in(summary, args.request)
    try:
        with tempfile.TemporaryDirectory(prefix=".fleettrace-", dir=args.to.parent) as directory:
            draft = Path(directory, "excerpt.pftrace")
            excerpt = excerpts.write(excerpts.Source([args.trace]), draft, args, summary)
            draft.replace(args.to)
    except OSError as error:
        raise CommandError(f"cannot write {args.to}: {error.strerror or error}") from None
    output.say(excerpt.description)
    print(args.to)
