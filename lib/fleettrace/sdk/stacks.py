"""Callstacks: the program's own, or frames that it knows of native code."""

import sys
from collections.abc import Iterable
from types import FrameType
from typing import NamedTuple

_DEEPEST = 128
_NO_MAPPING = ("[unknown]", b"", 0, 0)

_Plain = tuple[str, str, int, int, tuple[str, bytes, int, int]]
Stack = tuple[_Plain, ...]
"""Outermost first, in plain values, so that hashing one runs no Python code."""


class Mapping(NamedTuple):
    """A binary as it is loaded. With its build id, Perfetto's tools can symbolize its frames."""

    path: str
    build_id: bytes = b""
    start: int = 0
    end: int = 0


class Frame(NamedTuple):
    function: str
    file: str = ""
    line: int = 0
    mapping: Mapping | None = None
    address: int = 0
    """Relative to the mapping."""


def given(frames: Iterable[Frame]) -> Stack:
    def plain(it: Mapping | None) -> tuple[str, bytes, int, int]:
        return (str(it.path), bytes(it.build_id), int(it.start), int(it.end)) if it else _NO_MAPPING

    stack = (
        (str(it.function), str(it.file), int(it.line), int(it.address), plain(it.mapping))
        for it in frames
    )
    return tuple(stack)[-_DEEPEST:]


def current() -> Stack:
    """Of the caller, without the SDK's own frames. Each source file stands as a mapping."""
    found: list[_Plain] = []
    frame: FrameType | None = sys._getframe()
    while frame and len(found) < _DEEPEST:
        if not frame.f_globals.get("__name__", "").startswith("fleettrace.sdk"):
            code, line = frame.f_code, frame.f_lineno or 0
            found.append(
                (code.co_qualname, code.co_filename, line, line, (code.co_filename, b"", 0, 0))
            )
        frame = frame.f_back
    return tuple(reversed(found))
