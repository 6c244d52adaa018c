# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Turns a batch of calls into rows, and hands Python only what many of them share.

Cython compiles this module; it cannot run uncompiled. The numbers of columns and kinds are those of
calls.proto, and a call begins and ends as in calls/records.py.
"""

from array import array
from collections.abc import Sequence

import cython
from cython.cimports.fleettrace_analysis.tables._cells import Cell, Cells

from fleettrace_common.wire.calls_pb2 import CallBatch

CELLS = 5
"""A row has the number of its group, its start in both forms, its length, and its time unread."""

_SERVED = cython.declare(cython.ulonglong, CallBatch.SERVED)
_UNANSWERED = cython.declare(cython.ulonglong, CallBatch.UNANSWERED)
_NO_CALLS = cython.declare(
    cython.int, 1 << CallBatch.FILE_LOCK | 1 << CallBatch.FULL_WINDOW | 1 << 7
)


@cython.final
@cython.cclass
class Group:
    """The calls of one batch that differ only in their times."""

    number: cython.longlong
    first = cython.declare(cython.longlong, visibility="readonly")
    last = cython.declare(cython.longlong, visibility="readonly")
    """From when to when they went on, on the trace's clock."""


def read(
    batch: CallBatch,
    time: cython.longlong,
    clock: Sequence[int],
    cells: Cells | None,
    first_group: cython.longlong,
) -> dict[tuple[int, ...], Group]:
    """Add the rows to `cells`, if any, and return their groups by their first six columns.

    The batch must have all of the columns. The groups are numbered from `first_group` on.
    """
    data = array("Q", batch.rows).tobytes()
    numbers = cython.cast(cython.p_ulonglong, cython.cast(cython.p_char, data))
    width: cython.Py_ssize_t = batch.columns
    addresses: cython.ulonglong = len(batch.addresses)
    shift: cython.longlong = clock[0]
    origin: cython.longlong = clock[1]
    groups: dict[tuple[int, ...], Group] = {}
    group: Group | None
    index: cython.Py_ssize_t
    for index in range(len(data) // 8 // width):
        it: cython.p_ulonglong = numbers + index * width
        kind: cython.ulonglong = it[0] & 7
        oldest: cython.ulonglong = max(it[7], it[8], it[9], it[10], it[11])
        if _NO_CALLS >> kind & 1 or max(it[1], it[3]) >= addresses:
            continue
        if oldest >= cython.cast(cython.ulonglong, (time + 999) // 1000):
            continue
        arrived: cython.longlong = time - 1000 * it[8]
        was_read: cython.longlong = time - 1000 * it[9]
        sent: cython.longlong = time - 1000 * it[11]
        is_server: cython.bint = kind in (_SERVED, _UNANSWERED)
        start: cython.longlong = arrived if is_server else min(sent, was_read)
        end: cython.longlong = max(sent if is_server else was_read, start)
        key = (it[0], it[1], it[2], it[3], it[4], it[5])
        if (group := groups.get(key)) is None:
            group = Group()
            group.number, group.first = first_group + len(groups), start + shift
            group.last, groups[key] = group.first, group
        group.first, group.last = min(group.first, start + shift), max(group.last, end + shift)
        if cells is not None:
            row: cython.pointer[Cell] = cells.add_row()
            row[0].integer = group.number
            row[1].integer = start + shift
            row[2].number = (start - origin) / 1e9
            row[3].number = (end - start) / 1e9
            row[4].number = max(was_read - arrived, 0) / 1e9
    return groups
