"""Opens the tables that are in a folder."""

import contextlib
import glob
import re
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Self

from fleettrace_analysis.tables.schema import TABLES
from fleettrace_cli.errors import CommandError

if TYPE_CHECKING:
    import duckdb

_EXCERPT = re.compile(r"\n+LINE \d+:.*", re.DOTALL)
"""DuckDB's errors end with a line of the query, and a caret below it."""


class Tables:
    """A DuckDB database in memory, with a view of each table's file. It raises CommandError."""

    def __init__(self, directory: Path) -> None:
        engine = require_duckdb()
        spill = tempfile.mkdtemp(prefix="fleettrace-query-")
        self._remove_spill = weakref.finalize(self, shutil.rmtree, spill, ignore_errors=True)
        self.connection: duckdb.DuckDBPyConnection = engine.connect(
            config={
                "autoinstall_known_extensions": False,
                "autoload_known_extensions": False,
                "temp_directory": spill,
            }
        )
        for table in TABLES:
            path = Path(directory, table.file_name).absolute()
            # DuckDB takes a path for a pattern, and a folder named a=b for a column.
            pattern = glob.escape(str(path)).replace("'", "''")
            with explained(f"cannot open the table {table.name}: "):
                self.connection.execute(
                    f"CREATE VIEW {table.name} AS "
                    f"FROM read_parquet('{pattern}', hive_partitioning = false)"
                )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.connection.close()
        self._remove_spill()

    def sql(self, text: str) -> "duckdb.DuckDBPyRelation":
        """Return DuckDB's relation. As in DuckDB, it is None if the text has no statement."""
        with explained():
            return self.connection.sql(text)


def require_duckdb() -> ModuleType:
    """Raises CommandError if DuckDB is missing. Call it before tables are made or fetched."""
    try:
        import duckdb
    except ImportError as error:
        cause = "" if error.name == "duckdb" else f" ({error})"
        raise CommandError(
            f"queries need DuckDB, which the extra [query] has{cause}; "
            f"install it with: {_install_command()}"
        ) from None
    return duckdb


@contextlib.contextmanager
def explained(prefix: str = "") -> Iterator[None]:
    """Turn each of DuckDB's errors into a CommandError of one paragraph."""
    try:
        yield
    except require_duckdb().Error as error:
        raise CommandError(prefix + " ".join(_EXCERPT.sub("", str(error)).split())) from None


def _install_command() -> str:
    """The environments of pipx and uv have no pip."""
    prefix = Path(sys.prefix)
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    if (prefix / "pipx_metadata.json").exists():
        return f"pipx inject {prefix.name} duckdb"
    with contextlib.suppress(OSError):
        if b"\nuv = " in (prefix / "pyvenv.cfg").read_bytes():
            return f"uv pip install --python {python} duckdb"
    return f"{python} -m pip install duckdb"
