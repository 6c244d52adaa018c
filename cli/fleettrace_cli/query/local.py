"""Makes the tables of a trace file on this machine."""

import contextlib
import functools
import stat
from pathlib import Path
from typing import TYPE_CHECKING

from fleettrace import __version__
from fleettrace_cli import compiled
from fleettrace_cli.errors import CommandError
from fleettrace_cli.query import cache

if TYPE_CHECKING:
    from fleettrace.report import Report
    from fleettrace.summary import Summary


def tables_of_file(path: Path) -> Path:
    """Return the folder with a trace's tables, which are made once. Raises CommandError."""
    if cache.has_tables(path):
        return path
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise CommandError(f"{path}: it must be a regular file, and not a directory or a pipe")
        key = [__version__, _identity(path)]
    except OSError as error:
        raise CommandError(f"{path}: {error.strerror or error}") from None
    if path.suffix == ".json":
        raise CommandError(f"{path}: a summary has no tables; give the trace itself")
    with contextlib.suppress(OSError):
        key.append(_identity(path.with_name("report.json")))
    return cache.tables_of(" ".join(key), functools.partial(write_of_file, path))


def _identity(path: Path) -> str:
    """It changes with the file. A checksum of a large trace would take longer than the query."""
    it = path.stat()
    return f"{path.resolve()} {it.st_ino} {it.st_size} {it.st_mtime_ns} {it.st_ctime_ns}"


def write_of_file(path: Path, directory: Path) -> None:
    if why := compiled.why_missing():
        raise CommandError(f"this installation cannot make the tables of a file itself: {why}")
    from fleettrace_cli.analyze import files  # Cached tables need no models.

    write([(path, files.report_beside(path))], files.summary_of(path), directory)


def write(traces: "list[tuple[Path, Report | None]]", summary: "Summary", directory: Path) -> None:
    """This needs the compiled analysis. Raises CommandError."""
    from fleettrace_analysis.tables import writer

    try:
        writer.write(traces, summary, directory)
    except writer.TraceError as error:
        raise CommandError(str(error)) from None
