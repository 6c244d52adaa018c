"""Runs a query, and prints its answer or the list of the tables."""

import contextlib
import itertools
import json
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import TYPE_CHECKING

from fleettrace_analysis.tables.schema import TABLES
from fleettrace_cli import units
from fleettrace_cli.errors import CommandError
from fleettrace_cli.query import forms
from fleettrace_cli.query.tables import Tables, explained

if TYPE_CHECKING:
    import duckdb

_FORMS = {None: forms.table, "csv": forms.as_csv, "json": forms.as_json}
_SETTINGS = "SET enable_progress_bar = false; SET python_enable_replacements = false"
_AT_ONCE = 2048
_PATIENCE = 0.1
_PLAIN = ("boolean", "float", "double", "decimal", "varchar", "enum")
_INTEGERS = ("tinyint", "smallint", "integer", "bigint", "hugeint")
_NESTED = ("list", "array", "struct", "map", "tuple", "union", "variant")


def print_answer(tables: Tables, sql: str | None, form: str | None) -> None:
    """`sql` and `form` are the flags. Raises CommandError, KeyboardInterrupt or BrokenPipeError."""
    lines = _listing(tables, form) if sql is None else _answer(tables, _text(sql), form)
    is_over, working = threading.Event(), threading.Lock()

    def next_lines() -> list[str]:
        with working:
            return [] if is_over.is_set() else list(itertools.islice(lines, _AT_ONCE))

    # DuckDB can miss Ctrl-C for as long as a query runs. So it runs in another thread.
    with explained(), futures.ThreadPoolExecutor(1) as worker:
        tables.connection.execute(_SETTINGS)
        try:
            while some := _result(worker.submit(next_lines)):
                print("\n".join(some), flush=True)
        finally:
            is_over.set()
            while working.locked():
                with contextlib.suppress(KeyboardInterrupt):  # Ctrl-C may come twice.
                    tables.connection.interrupt()
                    time.sleep(_PATIENCE)
            tables.connection.abort()


def _result(lines: futures.Future[list[str]]) -> list[str]:
    while not lines.done():
        futures.wait([lines], _PATIENCE)  # On Windows, only a timeout lets Ctrl-C through.
    return lines.result()


def _text(sql: str) -> str:
    try:
        return sys.stdin.buffer.read().decode("utf-8-sig") if sql == "-" else sql.encode().decode()
    except UnicodeError:
        raise CommandError("the SQL is not valid UTF-8") from None


def _answer(tables: Tables, text: str, form: str | None) -> Iterator[str]:
    relation: duckdb.DuckDBPyRelation | None = tables.sql(text)
    if relation is None:
        raise CommandError("the SQL has no statement; leave it out to list the tables")
    yield from _FORMS[form](relation.columns, _rows(tables, relation))


def _rows(tables: Tables, relation: "duckdb.DuckDBPyRelation") -> Iterator[list[forms.Value]]:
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
    result = tables.connection.execute(relation.sql_query())  # A relation would keep every row.
    while rows := result.fetchmany(_AT_ONCE):
        for row in map(list, rows):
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
