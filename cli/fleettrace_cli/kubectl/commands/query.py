"""`kubectl fleettrace query` runs SQL over the tables of a stored trace, or of a file."""

import argparse

from fleettrace_cli.kubectl import shared_flags
from fleettrace_cli.query.flags import add_query


def add_flags(flags: argparse.ArgumentParser) -> None:
    shared_flags.add_session(flags, or_file=True)
    add_query(flags)
    shared_flags.add_snapshot(flags)


def run(args: argparse.Namespace) -> int:
    from fleettrace_cli.kubectl import contents, finder
    from fleettrace_cli.query import output
    from fleettrace_cli.query.tables import Tables, require_duckdb

    require_duckdb()
    with finder.finding(args) as find:
        folder = contents.tables(find, args.session, args.snapshot, args.sql)
    with Tables(folder) as tables:
        output.print_answer(tables, args.sql, args.output)
    return 0
