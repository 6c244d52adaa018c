"""Opens a trace from Python, as in a notebook, and gives its summary and its tables.

    from fleettrace import traces

    with traces.open("checkout", namespace="shop") as trace:
        print(trace.summary.findings)
        print(trace.sql("SELECT pod, state, sum(seconds) FROM intervals GROUP BY ALL"))

Where only the plugin is installed, import it with `from kubectl_fleettrace import traces`.
It reaches a cluster as the plugin does, through kubectl and with your own rights.
"""

import argparse
import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Self

from fleettrace.api.questions import StoredTrace
from fleettrace.summary import Summary
from fleettrace_analysis.tables.schema import TABLES
from fleettrace_cli.errors import CommandError as Error
from fleettrace_cli.kubectl import cluster_flags, contents, finder, questions
from fleettrace_cli.query.tables import Tables, require_duckdb

if TYPE_CHECKING:
    import duckdb

__all__ = ["Error", "Trace", "open", "stored"]


class Trace:
    """One trace, from `open`. Its summary and its tables are fetched when they are first used.

    Everything here raises Error, whose message says what to do.
    """

    def __init__(self, name: str, flags: argparse.Namespace) -> None:
        self.name = name
        """The id of a stored trace, or the path of a file."""
        self._flags = flags

    def __repr__(self) -> str:
        return f"<Trace {self.name}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @functools.cached_property
    def summary(self) -> Summary:
        """The findings and each pod's and node's figures, as in summary.json."""
        with finder.finding(self._flags) as find:
            return contents.summary(find, self.name, None)

    @property
    def tables(self) -> dict[str, "duckdb.DuckDBPyRelation"]:
        """Each table by its name, as DuckDB's relation. This needs the extra [query]."""
        return {it.name: self.sql(f"FROM {it.name}") for it in TABLES}

    def sql(self, query: str) -> "duckdb.DuckDBPyRelation":
        """Run DuckDB's SQL over the tables. The result has `fetchall()`, `df()` and `pl()`."""
        return self._database.sql(query)

    @functools.cached_property
    def folder(self) -> Path:
        """The folder that has the tables as Parquet files. Copy them if you want to keep them."""
        with finder.finding(self._flags) as find:
            return contents.tables(find, self.name, None)

    def close(self) -> None:
        """Free DuckDB's memory. The results that were not fetched can no longer be read."""
        if database := vars(self).pop("_database", None):
            database.close()

    @functools.cached_property
    def _database(self) -> Tables:
        require_duckdb()
        return Tables(self.folder)


def open(
    name: str | os.PathLike[str],
    *,
    snapshot: int | None = None,
    namespace: str | None = None,
    context: str | None = None,
    kubeconfig: str | os.PathLike[str] | None = None,
) -> Trace:
    """Open a session's trace by the session's name, a stored trace by its id, or a file.

    `snapshot` picks one of a session's snapshots. The rest work as kubectl's flags do.
    """
    flags = _flags(namespace, context, kubeconfig)
    if isinstance(name, os.PathLike) and not Path(name).exists():
        raise Error(f"there is no file {os.fspath(name)}")
    with finder.finding(flags) as find:
        found = find.file_or_trace(os.fspath(name), snapshot)
        if isinstance(found, Path):
            return Trace(str(found.absolute()), flags)
        found.wait_for_analysis()
        flags.namespace = find.cluster.namespace
        return Trace(found.id, flags)


def stored(
    session: str | None = None,
    *,
    namespace: str | None = None,
    context: str | None = None,
    kubeconfig: str | os.PathLike[str] | None = None,
) -> list[StoredTrace]:
    """Return a namespace's stored traces, or those of one session, with the oldest first.

    It raises Error if a store cannot be searched, so the list is never incomplete.
    """
    with finder.finding(_flags(namespace, context, kubeconfig)) as find:
        traces, warnings = questions.stored_traces(find.cluster, session)
    if warnings:
        raise Error("; ".join(warnings))
    return traces


def _flags(
    namespace: str | None, context: str | None, kubeconfig: str | os.PathLike[str] | None
) -> argparse.Namespace:
    cluster_flags.add(parser := argparse.ArgumentParser(), None)
    given = {"namespace": namespace, "context": context, "kubeconfig": kubeconfig}
    return parser.parse_args([f"--{flag}={os.fspath(it)}" for flag, it in given.items() if it])
