# cython: language_level=3, boundscheck=False, wraparound=False, annotation_typing=False
"""Holds rows of numbers, and hands them on as columns. _cells.pxd has the C types.

Cython compiles this module; it cannot run uncompiled.
"""

from collections.abc import Callable
from typing import Any

import cython
from cython.cimports.fleettrace_analysis.schedule._structs import zeroed
from cython.cimports.libc.stdlib import free


class Cells:
    def __init__(self, width: int, capacity: int, emit: Callable[..., None]) -> None:
        """`emit` gets the bytes of each column, whenever `capacity` rows are there."""
        self.first = cython.cast("Cell *", zeroed(width * capacity, 8))
        self.width, self.capacity, self.count, self._emit = width, capacity, 0, emit

    def __dealloc__(self) -> None:
        free(self.first)

    def add_row(self) -> Any:
        """Return a new row's cells, which the caller must all fill."""
        if self.count == self.capacity:
            self.flush()
        self.count += 1
        return self.first + (self.count - 1) * self.width

    @cython.locals(index=cython.Py_ssize_t, row=cython.Py_ssize_t, cells=cython.p_longlong)
    def flush(self) -> None:
        if not self.count:
            return
        columns = [bytes(8 * self.count) for _ in range(self.width)]
        for index in range(self.width):
            cells = cython.cast(cython.p_longlong, cython.cast(cython.p_char, columns[index]))
            for row in range(self.count):
                cells[row] = self.first[row * self.width + index].integer
        self.count = 0
        self._emit(*columns)
