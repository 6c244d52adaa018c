"""Runs a query, and prints its answer or the list of the tables."""

import itertools
import json
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

from fleettrace_analysis.tables.schema import TABLES
from fleettrace_cli import units
from fleettrace_cli.errors import CommandError
from fleettrace_cli.query import forms
from fleettrace_cli.query.tables import Tables, explained

if TYPE_CHECKING:
    import duckdb

_FORMS = {None: forms.table, "csv": forms.as_csv, "json": forms.as_json}
_PLAIN = ("boolean", "float", "double", "decimal", "varchar", "enum")
_INTEGERS = ("tinyint", "smallint", "integer", "bigint", "hugeint")
_NESTED = ("list", "array", "struct", "map", "tuple", "union", "variant")


def print_answer(tables: Tables, sql: str | None, form: str | None) -> None:
    """`sql` and `form` are the flags. Raises CommandError, KeyboardInterrupt or BrokenPipeError."""
    try:
        with explained():
            tables.connection.execute("SET enable_progress_bar = false")
            for line in _listing(tables, form) if sql is None else _answer(tables, sql, form):
                print(line)
    except (KeyboardInterrupt, BrokenPipeError):
        tables.connection.interrupt()
        raise
    sys.stdout.flush()


def _answer(tables: Tables, sql: str, form: str | None) -> Iterable[str]:
    try:
        text = sys.stdin.buffer.read().decode("utf-8-sig") if sql == "-" else sql.encode().decode()
    except UnicodeError:
        raise CommandError("the SQL is not valid UTF-8") from None
    if not text.strip():
        raise CommandError("the SQL is empty; leave it out to list the tables")
    relation: duckdb.DuckDBPyRelation | None = tables.sql(text)
    if relation is None:
        return ()
    rows = _rows(relation)
    first = list(itertools.islice(rows, 1))  # Most errors then come before any output.
    return _FORMS[form](relation.columns, itertools.chain(first, rows))


def _rows(relation: "duckdb.DuckDBPyRelation") -> Iterator[list[forms.Value]]:
    """DuckDB turns other values into text itself, since Python lacks some of their types."""
    selected: list[str] = []
    wrappers: dict[int, Callable[[str], str]] = {}
    for at, kind in enumerate(relation.types):
        if kind.id in _NESTED or str(kind) == "JSON":
            selected.append(f"to_json(#{at + 1})")
            wrappers[at] = _valid_json
        elif kind.id in _PLAIN or kind.id.removeprefix("u") in _INTEGERS:
            selected.append(f"#{at + 1}")
        else:
            selected.append(f"#{at + 1}::VARCHAR")
            wrappers[at] = forms.Formatted
    if wrappers:
        relation = relation.project(", ".join(selected))
    for row in map(list, relation.iter_rows()):
        for at, wrap in wrappers.items():
            row[at] = None if row[at] is None else wrap(row[at])
        yield row


def _valid_json(text: str) -> forms.Json:
    """DuckDB's JSON can have NaN and Infinity."""
    return forms.Json(json.dumps(json.loads(text, parse_constant=lambda _: None)))


def _listing(tables: Tables, form: str | None) -> Iterator[str]:
    counts = {it: tables.sql(f"SELECT count(*) FROM {it.name}").fetchall()[0][0] for it in TABLES}
    if form:
        rows = [(it.name, counts[it], *map(str, column)) for it in TABLES for column in it.columns]
        yield from _FORMS[form](("table", "rows", "column", "type", "meaning"), rows)
        return
    for index, it in enumerate(TABLES):
        yield "\n" * bool(index) + f"{it.name} ({units.count(counts[it], 'row')}): {it.meaning}"
        yield from (f"  {line}" for line in forms.table(it.columns[0], it.columns[1:]))
