"""Estimates how far the work on a trace has come, for whoever watches. It needs no compiled code.

A step reads the file once or more, and then again several times for each batch of machines. How
often is not known beforehand, so each reading counts for a share of what is left of its batch.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_LEFT_BY_A_READING = 0.6
_BEFORE_BATCHES = 0.15


class _Estimate:
    def __init__(self, tell: Callable[[str, float], None]) -> None:
        self.tell = tell
        self.step = ""
        self.enter(0, 1)

    def enter(self, start: float, length: float) -> None:
        """The next readings make up this part of the step."""
        self.start, self.length, self.readings = start, length, 0


_watched = ContextVar[_Estimate | None]("watched", default=None)


@contextlib.contextmanager
def watched(tell: Callable[[str, float], None]) -> Iterator[None]:
    """Within this, `tell` gets the present step, and the share of it that is done."""
    token = _watched.set(_Estimate(tell))
    try:
        yield
    finally:
        _watched.reset(token)


def begin(step: str, *, has_batches: bool = True) -> None:
    if it := _watched.get():
        it.step = step
        it.enter(0, _BEFORE_BATCHES if has_batches else 1)
        it.tell(step, 0)


def note_batch(done: int, count: int, total: int) -> None:
    """The next readings are for `count` of all the machines, after so many that are done."""
    if it := _watched.get():
        each = (1 - _BEFORE_BATCHES) / max(total, 1)
        it.enter(_BEFORE_BATCHES + done * each, count * each)


def note_read(done: int, size: int) -> None:
    """So many of the file's bytes are read. Each reading starts with 0."""
    if it := _watched.get():
        it.readings += not done
        left = _LEFT_BY_A_READING ** (it.readings - 1 + done / max(size, 1))
        it.tell(it.step, it.start + it.length * (1 - left))
