"""Encodes event arguments that are not plain numbers or strings."""

import itertools
import reprlib
from collections.abc import Mapping

from fleettrace.sdk import fields

# The fields of DebugAnnotation.
_BOOL, _INT, _DOUBLE, _STRING, _NAME, _ENTRY, _ITEM = 2, 4, 5, 6, 10, 11, 12

_DEEPEST = 4
_MOST_ENTRIES = 100
_LONGEST_TEXT = 1000


def encode(value: object) -> bytes:
    """Encode a value as a DebugAnnotation without a name, or as "<TypeName>" if that fails."""
    try:
        return _annotation(value, _DEEPEST)
    except Exception:
        return fields.text(_STRING, f"<{type(value).__name__}>")


def _annotation(value: object, depth: int) -> bytes:
    if isinstance(value, bool):
        return fields.integer(_BOOL, value)
    if isinstance(value, int) and -(1 << 63) <= value < 1 << 63:
        return fields.integer(_INT, value)
    if isinstance(value, float):
        return fields.double(_DOUBLE, value)
    if isinstance(value, Mapping) and value and depth:
        return b"".join(
            fields.message(_ENTRY, _annotation(entry, depth - 1) + fields.text(_NAME, _text(key)))
            for key, entry in itertools.islice(value.items(), _MOST_ENTRIES)
        )
    if isinstance(value, list | tuple) and value and depth:
        items = value[:_MOST_ENTRIES]
        return b"".join(fields.message(_ITEM, _annotation(it, depth - 1)) for it in items)
    return fields.text(_STRING, _text(value))


def _text(value: object) -> str:
    text = reprlib.repr(value) if isinstance(value, Mapping | list | tuple | set) else str(value)
    return text[:_LONGEST_TEXT].encode(errors="replace").decode()
