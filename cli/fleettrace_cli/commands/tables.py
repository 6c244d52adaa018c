"""Save a trace's tables as Parquet files, one for each table.

`query` takes their folder in place of the trace, even where the compiled analysis is not installed.
"""

import argparse
import tempfile
from pathlib import Path

from fleettrace_cli.analyze import files
from fleettrace_cli.errors import CommandError
from fleettrace_cli.query import local
from fleettrace_cli.running import exit_code_of
from fleettrace_common.runtime import daemon


def main(argv: list[str]) -> int:
    flags = daemon.parser("tables", __doc__)
    flags.add_argument("trace", metavar="TRACE", type=Path, help="the trace's file")
    flags.add_argument("--to", metavar="DIR", type=Path, required=True, help="the folder to fill")
    args = flags.parse_args(argv)
    return exit_code_of(lambda: _save(args))


def _save(args: argparse.Namespace) -> None:
    if files.is_summary(args.trace):
        raise CommandError(f"{args.trace}: a summary has no tables; give the trace itself")
    try:
        args.to.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".fleettrace-", dir=args.to) as drafts:
            local.write_of_file(args.trace, Path(drafts))
            for table in Path(drafts).iterdir():
                table.replace(args.to / table.name)
    except OSError as error:
        raise CommandError(f"cannot write into {args.to}: {error.strerror or error}") from None
    print(args.to)
