"""Say what was slow in a trace, why, and what to change.

TRACE is a trace of fleettrace or of Perfetto, or a summary.json. If the trace's report.json is in
the same directory, the findings about the session's own pods come first, and lost data is named.
"""

import argparse
import sys
from pathlib import Path

from fleettrace_cli.analyze import files, output
from fleettrace_cli.analyze.fail_on import FailOn
from fleettrace_cli.analyze.flags import add_output
from fleettrace_cli.running import exit_code_of
from fleettrace_common.runtime import daemon


def main(argv: list[str]) -> int:
    flags = daemon.parser("analyze", __doc__)
    flags.add_argument("trace", metavar="TRACE", type=Path, help="the trace or summary.json")
    flags.add_argument(
        "--compare",
        metavar="OTHER",
        type=Path,
        help="show what changed, by workload, from this earlier trace or summary.json to TRACE",
    )
    add_output(flags)
    args = flags.parse_args(argv)
    return exit_code_of(lambda: _analyze(args))


def _analyze(args: argparse.Namespace) -> int:
    output.check_flags(args)
    fail_on = FailOn(args.fail_on, compares=args.compare is not None)
    if args.output == "pprof":
        sys.stdout.buffer.write(files.pprof_of(args.trace))
        return 0
    earlier = args.compare and files.summary_of(args.compare)
    summary = files.summary_of(args.trace, args.request, args)
    output.say_what_it_was_cut_for(args.trace, summary)
    command = files.open_command(args.trace)
    output.print_result(args, summary, command, earlier, (args.compare, args.trace))
    return fail_on.exit_code(summary, earlier)
