"""Writes one table's Parquet file while its rows are made, in bounded memory.

arro3 pulls a file's batches from an iterator, but the readers push their rows. So each file is
written by a thread, which is handed one batch at a time.
"""

import itertools
import queue
import threading
from array import array
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

from arro3.core import Array, DataType, Field, RecordBatch, RecordBatchReader, Schema, list_array
from arro3.io import write_parquet

from fleettrace_analysis.tables.schema import (
    BOOLEAN,
    INTEGER,
    NUMBER,
    TEXT,
    TEXTS,
    Column,
    Table,
    Type,
)

_TYPES = {
    TEXT: DataType.dictionary(DataType.int32(), DataType.string()),
    INTEGER: DataType.int64(),
    NUMBER: DataType.float64(),
    BOOLEAN: DataType.bool(),
    TEXTS: DataType.list(Field("item", DataType.string())),
}
_ENCODINGS: dict[Any, Any] = {
    "start_ns": "delta_binary_packed",
    "time_ns": "delta_binary_packed",
    "offset_seconds": "plain",
}
"""Other columns have a dictionary, but these are nearly all different."""
_STACK_BYTES = 1 << 20
_BATCH_ROWS, _PAGE_ROWS = 4096, 1 << 15
_GROUP_ROWS, _GROUP_OF_LONG_ROWS = 1 << 19, 1 << 14
"""A row group is kept in memory, compressed, until it is whole."""


class File:
    def __init__(self, table: Table, directory: Path, *, has_long_rows: bool = False) -> None:
        self._table, self._path = table, directory / table.file_name
        self._schema = Schema([Field(it.name, _TYPES[it.type]) for it in table.columns])
        self._group_rows = _GROUP_OF_LONG_ROWS if has_long_rows else _GROUP_ROWS
        self._rows: list[Sequence[Any]] = []
        self._weight = 0
        self._batches: queue.Queue[RecordBatch | None] = queue.Queue(1)
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._write, daemon=True)

    def __enter__(self) -> Self:
        usual = threading.stack_size(_STACK_BYTES)  # A limit on memory counts the whole stack.
        try:
            self._thread.start()
        finally:
            threading.stack_size(usual)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        is_whole = False
        try:
            if not kind:
                self._flush()
                is_whole = True
        finally:
            self._batches.put(None)
            self._thread.join()
            if self._error or not is_whole:  # It could pass for the whole table.
                self._path.unlink(missing_ok=True)
        if not kind:
            self._check()

    def add(self, row: Sequence[Any], weight: int = 1) -> None:
        """A long row has the `weight` of as many usual ones as would take its memory."""
        self._rows.append(row)
        self._weight += weight
        if self._weight >= _BATCH_ROWS:
            self._flush()

    def add_columns(self, columns: Sequence[Array]) -> None:
        self._check()
        self._batches.put(RecordBatch(columns, schema=self._schema))

    def _flush(self) -> None:
        if rows := self._rows:
            self._rows, self._weight = [], 0
            self.add_columns(columns_of(self._table.columns, rows))

    def _check(self) -> None:
        if isinstance(self._error, MemoryError):
            raise self._error
        if self._error:
            raise OSError(f"cannot write {self._path}: {self._error}") from self._error

    def _write(self) -> None:
        batches = iter(self._batches.get, None)
        try:
            with self._path.open("wb") as file:
                write_parquet(
                    RecordBatchReader.from_batches(self._schema, batches),
                    file,
                    compression="zstd(1)",
                    column_dictionary_enabled=dict.fromkeys(_ENCODINGS, False),
                    column_encoding=_ENCODINGS,
                    data_page_row_count_limit=_PAGE_ROWS,
                    max_row_group_size=self._group_rows,
                    skip_arrow_metadata=True,
                )
        except BaseException as error:
            self._error = error
            for _ in batches:  # Whoever makes the rows must not wait forever.
                pass


def texts(values: Iterable[str | None]) -> Array:
    """Return a column of text, from which others are cheap to `take`. Empty text becomes null."""
    return Array([it or None for it in values], DataType.string()).cast(_TYPES[TEXT])


def integers(cells: bytes) -> Array:
    return Array.from_buffer(memoryview(cells).cast("q"))


def numbers(cells: bytes) -> Array:
    return Array.from_buffer(memoryview(cells).cast("d"))


def indexes(cells: bytes) -> Array:
    """Return what `take` needs. A negative cell does not fit the type, and so becomes null."""
    return integers(cells).cast(DataType.uint32())


def taken(columns: Iterable[Array], cells: bytes) -> list[Array]:
    which = indexes(cells)
    return [it.take(which) for it in columns]


def columns_of(columns: Sequence[Column], rows: Sequence[Sequence[Any]]) -> list[Array]:
    both = zip(columns, zip(*rows, strict=True), strict=True)
    return [_column(it.type, values) for it, values in both]


def _column(kind: Type, values: Sequence[Any]) -> Array:
    if kind is TEXT:
        return texts(values)
    if kind is TEXTS:
        ends = Array.from_buffer(array("i", itertools.accumulate(map(len, values), initial=0)))
        items = Array(list(itertools.chain.from_iterable(values)), DataType.string())
        return list_array(ends, items, type=_TYPES[TEXTS])
    return Array(values, _TYPES[kind])
