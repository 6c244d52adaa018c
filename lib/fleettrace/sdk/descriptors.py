"""Serializes each kind of track as a TrackDescriptor without uuids. The numbers are Perfetto's."""

from fleettrace.sdk import fields

_NAME, _PROCESS, _THREAD, _COUNTER = 2, 3, 4, 8
_ORDERING, _RANK, _DESCRIPTION, _MERGING, _MERGE_KEY = 11, 12, 14, 15, 16
_PID, _TID, _THREAD_NAME, _PROCESS_NAME = 1, 2, 5, 6
_UNIT, _UNIT_NAME, _Y_AXIS = 3, 6, 7

_ORDERINGS = {"unknown": 0, "lexicographic": 1, "chronological": 2, "explicit": 3}
_UNITS = {"ns": 1, "count": 2, "bytes": 3}
_BY_NAME, _NEVER, _BY_KEY = 1, 2, 3


def named(name: str, description: str | None = None, rank: int | None = None) -> bytes:
    """Return a plain track. Append the result of `arranged` or `counter` to add those fields."""
    encoded_rank = fields.integer(_RANK, rank)
    if rank is not None and not -(1 << 31) <= rank < 1 << 31:
        raise ValueError(f"rank: must fit a signed 32-bit integer, unlike {rank}")
    return fields.text(_NAME, name) + fields.text(_DESCRIPTION, description) + encoded_rank


def arranged(ordering: str | None, merge: bool, merge_key: str | None) -> bytes:
    number = None if ordering is None else _ORDERINGS.get(ordering.lower())
    if ordering is not None and number is None:
        raise ValueError(
            f"ordering: must be lexicographic, chronological or explicit, not {ordering!r}"
        )
    merging = _NEVER if not merge else _BY_KEY if merge_key else _BY_NAME
    return (
        fields.integer(_ORDERING, number)
        + fields.integer(_MERGING, merging)
        + fields.text(_MERGE_KEY, merge_key)
    )


def counter(unit: str | None, y_axis: str | None) -> bytes:
    known = _UNITS.get(unit or "")
    encoded_unit = fields.integer(_UNIT, known) or fields.text(_UNIT_NAME, unit)
    return fields.message(_COUNTER, encoded_unit + fields.text(_Y_AXIS, y_axis))


def process(pid: int, name: str) -> bytes:
    return fields.message(_PROCESS, fields.integer(_PID, pid) + fields.text(_PROCESS_NAME, name))


def thread(pid: int, tid: int, name: str) -> bytes:
    ids = fields.integer(_PID, pid) + fields.integer(_TID, tid)
    return fields.message(_THREAD, ids + fields.text(_THREAD_NAME, name))
