# cython: language_level=3, boundscheck=True, wraparound=False
"""The SDK's hot path: creates spans, instants and counter values, and passes them to each session.

Every conversion that can run Python code, such as str(), happens here, so that a Recorder gets only
plain values. Cython compiles this module; it cannot run uncompiled. _events.pyi repeats the public
docstrings, for editors.

In a trace, an end event closes whichever span began last on its track. So a track may only hold
spans that nest. Each thread, asyncio task and greenlet has a track of its own, and a span that may
overlap others without nesting borrows a lane (see `tracks.Track`).
"""

import os
import sys
from typing import Any, Self

import cython
from cython.cimports.fleettrace.sdk._runtime import (
    atomic_add,
    atomic_take,
    code_bytes,
    code_flags,
    current_frame,
    forget_fork,
    frame_code,
    frame_offset,
    has_forked,
    watch_forks,
)

from fleettrace.sdk import arguments, decorating, flows, nesting, stacks, tracks, unpatched

# TrackEvent's types.
_BEGIN = cython.declare(cython.int, 1)
_END = cython.declare(cython.int, 2)
_INSTANT = cython.declare(cython.int, 3)
_COUNTER = cython.declare(cython.int, 4)

_recorders = cython.declare(tuple, ())
_dropped = cython.declare(cython.longlong, 0)
_gate = cython.declare(object, None)
_fork_handlers = cython.declare(list, [])
_fork_locks = cython.declare(dict, {})
_handling_fork_in = cython.declare(cython.long, 0)

_modules = cython.declare(dict, sys.modules)
_running_loop = cython.declare(object, None)
_threads = cython.declare(object, tracks.threads)
_WITH = cython.declare(cython.int, nesting.WITH)
_WITH_DISTANCE = cython.declare(cython.int, nesting.WITH_DISTANCE)
_GENERATOR = cython.declare(cython.int, nesting.GENERATOR)
_SUSPENDABLE = cython.declare(cython.int, nesting.SUSPENDABLE)

# A server that forks from C may not run Python's fork handlers, but it does run the C library's.
watch_forks()


class Recorder:
    """Receives the events for one session or file.

    _events.pxd declares this class so that `_encoding.Sequence` can subclass it.
    """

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
    """A slice of time on a track, as `span` returns it. Do not construct it directly.

    Use it in a `with` statement, or as a decorator.
    """

    def add(self, **more: object) -> None:
        """Add arguments that are known only after the span has begun.

        Call this inside the `with` block. It does nothing if the span is not being recorded.
        """
        span: Span = self._innermost()
        if span._begun:
            span.arguments = more if span.arguments is None else span.arguments | more

    def __enter__(self) -> Self:
        """Begin the span in every session that records its category."""
        span: Span = self
        if self._entered or self._copies:
            span = self._copy()
            if self._copies is None:
                self._copies = []
            self._copies.append(span)
        span._entered = True
        if _is_recording(self.category, 1):
            span._record(_BEGIN)
        return self

    def __exit__(self, kind: Any, error: object, traceback: object) -> None:
        """End the span. An exception adds the argument `error`, and is not suppressed."""
        span: Span = self._innermost()
        if span is not self:
            self._copies.remove(span)
        if span._stack is not None:
            if has_forked():
                handle_fork()
            if kind is not None and kind is not GeneratorExit:
                span.arguments = {**(span.arguments or {}), "error": kind.__name__}
            span._end()
        span._entered = False

    def __call__(self, function: Any) -> Any:
        """Decorate a function or a generator function, so that each call is recorded as a span."""
        name = getattr(function, "__qualname__", "call") if self.name is None else self.name

        def fresh() -> Span:
            return _new(name, self.category, self.track, self._options, self._values)

        return decorating.wrap(function, fresh)

    def _copy(self) -> "Span":
        return _new(self.name, self.category, self.track, self._options, self._values)

    def _innermost(self) -> "Span":
        """If this Span is in several `with` blocks at once, return the copy for the caller's."""
        span: Span
        if not self._copies:
            return self
        owner = _current_track(_current_task())
        spans = [self, *self._copies] if self._entered else self._copies[:]
        for wanted in (owner, None):
            for span in reversed(spans):
                if span._owner is wanted:
                    return span
        return spans[len(spans) - 1]

    def _record(self, kind: cython.int) -> cython.int:
        recorder: Recorder
        wanting: list[Recorder] | None = None
        try:
            self.category = _text(self.category)
            wanting = [recorder for recorder in _recorders if recorder.categories[self.category]]
            if not wanting:
                return 0
            self.name = float(self.name) if kind == _COUNTER else _text(self.name)
            if self._options is not None:
                self.extras = _plain_extras(self._options)
            self.arguments = _plain(self._values) if self._values else None
            if kind == _BEGIN:
                task = _current_task()
                self._owner = _current_track(task)
                self._place(task is not None)
            else:
                self._on = _current_track(_current_task()) if self.track is None else self.track
        except Exception:
            count_drop()
            for recorder in wanting or ():
                recorder.dropped += 1
            return 0
        self._begun = [recorder for recorder in wanting if recorder.emit(kind, self._on, self)]
        self.arguments = None
        return 0

    def _place(self, in_task: cython.bint) -> cython.int:
        """Choose a track on which this span will nest, and add it to that track's open spans."""
        if not _nests(in_task):
            self._lender = self._owner._overlapping() if self.track is None else self.track
            self._on = self._lender._borrow(None)
        elif self.track is None:
            self._on = self._owner
        else:
            self._lender = self.track
            self._on = self._lender._borrow(self._owner)
        self._stack = self._on._open_spans
        self._stack.append(self)
        return 0

    def _end(self) -> cython.int:
        recorder: Recorder
        inner: Span
        stack: list[Span] = self._stack
        if self.arguments:
            self.arguments = _plain(self.arguments)
        while stack[len(stack) - 1] is not self:
            inner = stack[len(stack) - 1]
            inner._move()
        if self._begun:
            for recorder in self._begun:
                recorder.emit(_END, self._on, self)
        if stack[len(stack) - 1] is self:
            stack.pop()
        else:  # Another thread has used the track meanwhile.
            stack.remove(self)
        if self._lender is not None and not stack:
            self._lender._give_back(self._on)
        self._begun = self._stack = self.arguments = self._on = self._lender = self._owner = None
        return 0

    def _move(self) -> cython.int:
        """Continue on a lane, because a span that began earlier on this track is ending.

        A span's beginning cannot be taken back, so the span appears in two parts.
        """
        recorder: Recorder  # noqa: F842 - it gives the comprehension its C type
        added, self.arguments = self.arguments, {"split": True}
        lender = self._owner._overlapping() if self._lender is None else self._lender
        old, self._on, self._lender = self._on, lender._borrow(None), lender
        self._stack.remove(self)
        self._stack = self._on._open_spans
        self._stack.append(self)
        self.extras = None
        self._begun = [
            recorder
            for recorder in self._begun or ()
            if recorder.emit(_END, old, self) and recorder.emit(_BEGIN, self._on, self)
        ]
        self.arguments = added
        return 0


@cython.cfunc
def _new(
    name: object, category: object, track: object, options: object, values: dict[str, object]
) -> Span:
    new: Span = Span.__new__(Span)
    new.name, new.category, new.track, new._options, new._values = (
        name,
        category,
        track,
        options,
        values,
    )
    return new


@cython.cfunc
@cython.inline
def _is_recording(category: object, events: cython.int) -> cython.bint:
    if has_forked():
        handle_fork()
    if _gate is not None:
        _gate(category, events)
    return len(_recorders) > 0


@cython.cfunc
def _current_task() -> object:
    """Return the running asyncio task, if any. There is none until something imports asyncio."""
    global _running_loop  # noqa: PLW0603
    if _running_loop is None:
        module = _modules.get("asyncio")
        if module is None or not hasattr(module, "current_task"):
            return None
        _running_loop = module._get_running_loop
    loop = _running_loop()
    return None if loop is None else _modules["asyncio"].current_task(loop)


@cython.cfunc
def _current_track(task: object) -> object:
    """Return the track of this asyncio task, or else that of the current greenlet or thread."""
    place = _threads
    module = _modules.get("greenlet")
    getcurrent = None if module is None else getattr(module, "getcurrent", None)
    if getcurrent is not None and (greenlet := getcurrent()).parent is not None:
        place = greenlet
    track = getattr(place, "_fleettrace_track", None) if task is None else None
    return tracks.of(place, task) if track is None else track


@cython.cfunc
def _nests(in_task: cython.bint) -> cython.bint:
    """Return whether the span that the caller is beginning will end before its caller's do."""
    frame = current_frame()
    if not frame:
        return False
    code = frame_code(frame)
    offset: cython.int = frame_offset(frame) - _WITH_DISTANCE
    suspends: cython.int = code_flags(code) & (_GENERATOR if in_task else _SUSPENDABLE)
    if not suspends and offset >= 0 and code_bytes(code)[offset] == _WITH:
        return True
    return nesting.nests(cython.cast(object, frame), in_task)


@cython.cfunc
@cython.inline
def _text(value: object) -> object:
    """Convert to str. A member of a `(str, Enum)` class gives its value, as one of StrEnum does."""
    if type(value) is str:
        return value
    return str.__str__(value if isinstance(value, str) else str(value))


@cython.cfunc
def _plain(values: dict[str, object]) -> dict[str, object]:
    plain: dict[str, object] = values
    for key, value in values.items():
        kind = type(value)
        if not (
            kind is str
            or kind is float
            or kind is bool
            or (kind is int and value.bit_length() < 64)
        ):
            if plain is values:
                plain = values.copy()
            plain[key] = arguments.encode(value)
    return plain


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
    """Return a Span, which records how long a `with` block or a decorated function takes.

    As a decorator it needs no parentheses, and `name` defaults to the function's name. A session
    chooses which events to record by their `category`.

    `track` is the timeline row to draw on; the default is that of the current thread, asyncio task
    or greenlet. `flow` and `end_flow` each take an id or a list of ids: arrows join the events that
    have the same id, up to the one that has it as `end_flow`. `correlation` is a number or a string
    by which the UI highlights related events. `stack` is True for the Python callstack, or a list
    of Frame. Any other keyword is recorded as an argument of the event.

    A bad value does not raise. An argument that cannot be converted is recorded as its type's name.
    Any other bad value drops the event, and `dropped` counts it.
    """
    extras = None
    if flow is not None or end_flow is not None or correlation is not None or stack is not None:
        extras = (flow, end_flow, correlation, stack)
    if type(name) is not str and callable(name):
        return _new(None, category, track, extras, values)(name)
    return _new(name, category, track, extras, values)


def instant(name: object, category: object = "", **options: object) -> None:
    """Record an event that has no duration.

    It takes the same options as `span`. As there, a bad value does not raise.
    """
    if _is_recording(category, 1):
        event: Span = span(None, category, **options)
        event.name = name
        event._record(_INSTANT)


def count(track: object, category: object, value: object) -> None:
    if _is_recording(category, 1):
        _new(value, category, track, None, {})._record(_COUNTER)


def enabled(category: object = "") -> bool:
    """Return whether any session or file is recording this category.

    Use it to skip computing costly arguments. Raises TypeError unless `category` is a str.
    """
    recorder: Recorder
    if not isinstance(category, str):
        raise TypeError(f"category: expected a str, not {type(category).__name__}")
    if _is_recording(category, 0):
        for recorder in _recorders:
            if recorder.categories[_text(category)]:
                return True
    return False


def dropped() -> int:
    """Return how many events this process has dropped, for any cause."""
    handle_fork()
    return int(_dropped)


def add_dropped(events: int) -> None:
    global _dropped  # noqa: PLW0603
    _dropped += events


def detach_all() -> None:
    for recorder in _recorders:
        recorder.detach()


def set_gate(gate: object) -> None:
    """Have `gate(category, number of events)` called before each event, unless it is None."""
    global _gate  # noqa: PLW0603
    _gate = gate


def on_fork(handler: object) -> None:
    """Have `handler(at_once)` called in each forked child, before its first event."""
    _fork_handlers.append(handler)


def handle_fork(at_once: bool = False) -> None:
    """If this process has been forked since the last call, leave the parent's sessions."""
    global _dropped, _gate, _handling_fork_in, _threads
    if not has_forked():
        return
    # After a fork from C, several threads may come here at once. The others wait for the first.
    pid = os.getpid()
    with _fork_locks.setdefault(pid, unpatched.RLock()):
        if has_forked() and _handling_fork_in != pid:
            _dropped, _gate, _handling_fork_in = 0, None, pid
            try:
                detach_all()
                for handler in _fork_handlers:
                    handler(at_once)
            finally:
                _threads, _handling_fork_in = tracks.threads, 0
                forget_fork()


def add_shared(words: cython.longlong[::1], index: cython.int, amount: cython.longlong) -> None:
    """Add to a number in memory that other processes change too."""
    atomic_add(cython.address(words[index]), amount)


def take_shared(words: cython.longlong[::1], index: cython.int) -> int:
    """Return a number in memory that other processes change too, and set it to 0."""
    return atomic_take(cython.address(words[index]))
