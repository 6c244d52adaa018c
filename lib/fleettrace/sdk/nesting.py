"""Tells from the caller's frames whether a span will nest among the others on its track.

A span nests if a `with` statement begins it, and its block cannot be suspended while other code
uses the track. It may not nest if the block has a `yield`, or if the program calls `__enter__`
itself. A wrong "yes" costs little: `_events.Span` then splits the span that is in the way.
"""

import dis
import functools
from types import CodeType, FrameType

_FLAGS = {name: flag for flag, name in dis.COMPILER_FLAG_NAMES.items()}
GENERATOR = _FLAGS["GENERATOR"] | _FLAGS["ASYNC_GENERATOR"]
SUSPENDABLE = GENERATOR | _FLAGS["COROUTINE"]

WITH = dis.opmap.get("BEFORE_WITH") or dis.opmap["LOAD_SPECIAL"]
WITH_DISTANCE = 0 if "BEFORE_WITH" in dis.opmap else 2
"""While a `with` statement calls `__enter__`, the opcode WITH is this many bytes back."""

_ENTER = ("__enter__", "__aenter__")
_EXIT_STACK = ("enter_context", "enter_async_context")


def nests(frame: FrameType, in_task: bool) -> bool:
    """`frame` is calling a span's `__enter__`. An asyncio task has a track, so it may await."""
    suspendable = GENERATOR if in_task else SUSPENDABLE
    is_scoped = False
    current: FrameType | None = frame
    while current:
        code = current.f_code
        if code.co_name in _ENTER or code.co_name in _EXIT_STACK:
            # This frame enters the span on behalf of its caller.
            is_scoped = code.co_name != "__enter__"
            current = current.f_back
            continue
        offset = current.f_lasti
        is_with = offset >= WITH_DISTANCE and code.co_code[offset - WITH_DISTANCE] == WITH
        if not code.co_flags & suspendable:
            return is_with or is_scoped
        if is_with and not _block_yields(code, offset):
            return True
        # The generator of a `contextmanager` is resumed when its user's block ends.
        while current and current.f_code.co_flags & GENERATOR:
            current = current.f_back
        if not current or current.f_code.co_name not in _ENTER:
            return False
    return False


@functools.lru_cache(maxsize=1024)
def _block_yields(code: CodeType, offset: int) -> bool:
    """Return whether the block of the `with` statement at `offset` has a `yield` or an `await`.

    An instruction is in the block if an exception there would reach the statement's handler.
    """
    bytecode = dis.Bytecode(code)
    entries = bytecode.exception_entries  # type: ignore[attr-defined]

    def handlers(at: int) -> list[int]:
        found: list[int] = []
        while entry := next((it for it in entries if it.start <= at < it.end), None):
            if (at := entry.target) in found:
                break
            found.append(at)
        return found

    own = handlers(next(it.offset for it in bytecode if it.offset > offset))
    return not own or any(
        it.opname == "YIELD_VALUE" and own[0] in handlers(it.offset) for it in bytecode
    )
