"""Keeps each trace's tables in the user's cache folder, so that they are made or fetched once.

An entry is made in a folder of its own and then renamed, and is renamed again before it is removed.
So another process sees all of an entry, or none of it.
"""

import contextlib
import hashlib
import os
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Callable
from pathlib import Path

from fleettrace_analysis.tables.schema import TABLES, VERSION
from fleettrace_cli.errors import CommandError

MOST_BYTES = 4 << 30
MOST_AGE = 14 * 24 * 3600
"""In seconds since an entry's last use."""

_IN_USE = 600
"""An entry that was used so recently is kept, since another process may be reading it."""
_ABANDONED = 24 * 3600
_ENTRY, _SCRATCH = "tables-", "scratch-"


def tables_of(key: str, make: Callable[[Path], None]) -> Path:
    """Return the folder with the tables of this key. If there is none, `make` fills a new one."""
    try:
        folder = _private_folder()
        entry = folder / f"{_name(key)}{VERSION}"
        if not has_tables(entry):
            _make(entry, make)
        os.utime(entry)
        _trim(folder)
    except OSError as error:
        raise CommandError(
            f"cannot keep the tables: {error}; FLEETTRACE_CACHE can name another folder for them"
        ) from None
    return entry


def forget(key: str) -> None:
    """Remove the tables of this key, in every version, if there are any."""
    with contextlib.suppress(OSError, CommandError):
        for entry in _folder().glob(f"{_name(key)}*"):
            _remove(entry)


def _name(key: str) -> str:
    return f"{_ENTRY}{hashlib.sha256(os.fsencode(key)).hexdigest()[:32]}-v"


def _folder() -> Path:
    if chosen := os.environ.get("FLEETTRACE_CACHE"):
        return Path(chosen, "tables").absolute()
    variable, default = {
        "win32": ("LOCALAPPDATA", "~/AppData/Local"),
        "darwin": ("XDG_CACHE_HOME", "~/Library/Caches"),
    }.get(sys.platform, ("XDG_CACHE_HOME", "~/.cache"))
    named = Path(os.environ.get(variable, ""))
    try:
        return (named if named.is_absolute() else Path(default).expanduser()) / "fleettrace/tables"
    except RuntimeError:
        raise CommandError("you have no home folder; set FLEETTRACE_CACHE to a folder") from None


def _private_folder() -> Path:
    folder = _folder()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if sys.platform != "win32":
        if folder.stat().st_uid != os.geteuid():
            raise PermissionError(f"{folder} belongs to another user")
        folder.chmod(0o700)
    return folder


def has_tables(folder: Path) -> bool:
    return all((folder / it.file_name).is_file() for it in TABLES)


def _make(entry: Path, make: Callable[[Path], None]) -> None:
    scratch = Path(tempfile.mkdtemp(prefix=_SCRATCH, dir=entry.parent))
    try:
        make(scratch)
        if not has_tables(scratch):
            raise CommandError("some tables are missing; another release may have made them")
        if entry.exists() and not has_tables(entry):  # A cleaner of old files has been here.
            _remove(entry)
        try:
            scratch.rename(entry)
        except OSError:
            if not has_tables(entry):  # Otherwise another process was quicker.
                raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _remove(entry: Path) -> None:
    with contextlib.suppress(OSError):
        gone = entry.rename(entry.with_name(f"{_SCRATCH}{uuid.uuid4().hex}"))
        shutil.rmtree(gone)


def _trim(folder: Path) -> None:
    """Remove what is too old, and then the entries that were used longest ago until all fit."""
    found = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # Another process may remove it meanwhile.
            age = time.time() - path.stat().st_mtime
            if path.name.startswith(_ENTRY):
                found.append((age, sum(it.stat().st_size for it in path.iterdir()), path))
            elif path.name.startswith(_SCRATCH) and age > _ABANDONED:
                shutil.rmtree(path)
    total = 0
    for age, size, entry in sorted(found):
        total += size
        if age > MOST_AGE or (total > MOST_BYTES and age > _IN_USE):
            _remove(entry)
