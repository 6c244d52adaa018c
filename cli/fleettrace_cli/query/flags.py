"""The flags that `query` has in both programs."""

import argparse


def add_query(flags: argparse.ArgumentParser) -> None:
    """Adds `sql` and `output`, which are what `output.print_answer` takes."""
    flags.add_argument(
        "sql",
        metavar="SQL",
        nargs="?",
        help="DuckDB's SQL, or - to read it from standard input; without it, list the tables",
    )
    flags.add_argument(
        "-o", "--output", choices=("csv", "json"), help="instead of a table, print CSV or JSON"
    )
