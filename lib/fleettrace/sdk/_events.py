# cython: language_level=3, boundscheck=True, wraparound=False
"""The SDK's hot path: spans, instants and counters, made of plain values for each session.

Whatever runs Python code happens here, before a Recorder is given the event. Cython compiles this
module; it cannot run uncompiled.
"""

from typing import Any, Self

import cython

from fleettrace.sdk import arguments, decorating, flows, stacks, tracks

# TrackEvent's types.
_BEGIN = cython.declare(cython.int, 1)
_END = cython.declare(cython.int, 2)
_INSTANT = cython.declare(cython.int, 3)
_COUNTER = cython.declare(cython.int, 4)

_recorders = cython.declare(tuple, ())
_dropped = cython.declare(cython.longlong, 0)
_current_track = cython.declare(object, tracks.current)


class Recorder:
    """One session's end of the events. _events.pxd declares it, for the subclass that encodes."""

    def attach(self) -> None:
        global _recorders  # noqa: PLW0603
        self.is_open = True
        _recorders = (*_recorders, self)

    def detach(self) -> None:
        global _recorders  # noqa: PLW0603
        self.is_open = False
        _recorders = tuple([it for it in _recorders if it is not self])

    def emit(self, kind: cython.int, track: object, event: "Span") -> cython.int:
        raise NotImplementedError


def count_drop() -> cython.void:
    global _dropped  # noqa: PLW0603
    _dropped += 1


class Span:
    """A slice of time. Use it once in a `with`, or as a decorator."""

    def add(self, **more: object) -> None:
        """Arguments that are known only once the span has begun."""
        if self._begun:
            self.arguments.update(more)

    def __enter__(self) -> Self:
        if _recorders:
            self._record(_BEGIN)
        return self

    def __exit__(self, kind: Any, error: object, traceback: object) -> None:
        recorder: Recorder
        if self._begun:
            if kind is not None:
                self.arguments["error"] = kind.__name__
            if self.arguments:
                _plain(self.arguments)
            for recorder in self._begun:
                recorder.emit(_END, self._on, self)
            self._begun.clear()

    def __call__(self, function: Any) -> Any:
        name = getattr(function, "__qualname__", "call") if self.name is None else self.name

        def fresh() -> Span:
            return _new(name, self.category, self.track, self.extras, dict(self.arguments))

        return decorating.wrap(function, fresh)

    def _record(self, kind: cython.int) -> cython.int:
        global _dropped  # noqa: PLW0603
        recorder: Recorder  # noqa: F842 - it gives the comprehensions their C type
        try:
            self.category = str(self.category)
            wanting = [recorder for recorder in _recorders if recorder.categories[self.category]]
            if not wanting:
                return 0
            self.name = float(self.name) if kind == _COUNTER else str(self.name)
            self._on = _current_track() if self.track is None else self.track
            if self.extras is not None:
                self.extras = _plain_extras(self.extras)
            if self.arguments:
                _plain(self.arguments)
        except Exception:
            _dropped += 1
            return 0
        self._begun = [recorder for recorder in wanting if recorder.emit(kind, self._on, self)]
        if self.arguments:
            self.arguments = {}
        return 0


@cython.cfunc
def _new(
    name: object, category: object, track: object, extras: object, values: dict[str, object]
) -> Span:
    new: Span = Span.__new__(Span)
    new.name, new.category, new.track, new.extras, new.arguments = (
        name,
        category,
        track,
        extras,
        values,
    )
    return new


@cython.cfunc
def _plain(values: dict[str, object]) -> cython.int:
    for key, value in values.items():
        kind = type(value)
        if not (
            kind is str
            or kind is float
            or kind is bool
            or (kind is int and value.bit_length() < 64)
        ):
            values[key] = arguments.encode(value)
    return 0


@cython.cfunc
def _plain_extras(extras: Any) -> object:
    flow, end_flow, correlation, stack = extras
    if correlation is not None:
        correlation = (
            int(correlation) & (1 << 64) - 1 if isinstance(correlation, int) else str(correlation)
        )
    stack = stacks.current() if stack is True else stacks.given(stack or ())
    return _flow_ids(flow), _flow_ids(end_flow), correlation, stack


@cython.cfunc
def _flow_ids(given: Any) -> list[int]:
    if given is None:
        return []
    many = given if isinstance(given, (list, tuple)) else [given]
    return [it & 0xFFFFFFFFFFFFFFFF if type(it) is int else flows.flow_id(it) for it in many[:64]]


def span(
    name: object = None,
    category: object = "",
    *,
    track: object = None,
    flow: object = None,
    end_flow: object = None,
    correlation: object = None,
    stack: object = None,
    **values: object,
) -> Any:
    extras = None
    if flow is not None or end_flow is not None or correlation is not None or stack is not None:
        extras = (flow, end_flow, correlation, stack)
    if type(name) is not str and callable(name):
        return _new(None, category, track, extras, values)(name)
    return _new(name, category, track, extras, values)


def instant(name: object, category: object = "", **options: object) -> None:
    if _recorders:
        event: Span = span(None, category, **options)
        event.name = name
        event._record(_INSTANT)


def count(track: object, category: object, value: object) -> None:
    if _recorders:
        _new(value, category, track, None, {})._record(_COUNTER)


def enabled(category: str = "") -> bool:
    recorder: Recorder
    for recorder in _recorders:  # noqa: SIM110 - a generator would not see the C type
        if recorder.categories[category]:
            return True
    return False


def dropped() -> int:
    return int(_dropped)


def detach_all() -> None:
    for recorder in _recorders:
        recorder.detach()
