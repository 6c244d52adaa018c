"""Show a trace in the Perfetto UI, zoomed to a finding and with its evidence pinned.

TRACE is a trace of fleettrace or of Perfetto. It is served on this machine only.
"""

from pathlib import Path

from fleettrace_cli.running import exit_code_of
from fleettrace_cli.viewer import flags, server
from fleettrace_common.runtime import daemon


def main(argv: list[str]) -> int:
    parser = daemon.parser("open", __doc__)
    parser.add_argument("trace", metavar="TRACE", type=Path, help="the trace's file")
    flags.add_open(parser)
    args = parser.parse_args(argv)
    return exit_code_of(lambda: server.show_file(args.trace, args))
