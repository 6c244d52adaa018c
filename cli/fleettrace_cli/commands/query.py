"""Run SQL over a trace's tables, with DuckDB.

Without SQL, it lists the tables and their columns. The first query of a trace makes the tables, and
later ones find them in your cache folder.
"""

import argparse
from pathlib import Path

from fleettrace_cli.query import local, output
from fleettrace_cli.query.flags import add_query
from fleettrace_cli.query.tables import Tables, require_duckdb
from fleettrace_cli.running import exit_code_of
from fleettrace_common.runtime import daemon


def main(argv: list[str]) -> int:
    flags = daemon.parser("query", __doc__)
    flags.add_argument("trace", metavar="FILE", type=Path, help="the trace")
    add_query(flags)
    args = flags.parse_intermixed_args(argv)
    return exit_code_of(lambda: _query(args))


def _query(args: argparse.Namespace) -> None:
    require_duckdb()
    with Tables(local.tables_of_file(args.trace)) as tables:
        output.print_answer(tables, args.sql, args.output)
