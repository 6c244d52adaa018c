"""The types that programs see. The compiled module takes any object, so that it never raises."""

from collections.abc import Callable, Iterable
from collections.abc import Sequence as _Many
from typing import Any, Self, TypeAlias, TypeVar, overload

from fleettrace.sdk.stacks import Frame
from fleettrace.sdk.tracks import Track

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Flows: TypeAlias = int | str | bytes | _Many[int | str | bytes] | None

class Span:
    def add(self, **more: object) -> None: ...
    def __enter__(self) -> Self: ...
    def __exit__(self, kind: object, error: object, traceback: object) -> None: ...
    def __call__(self, function: _Function) -> _Function: ...

@overload
def span(name: _Function, /) -> _Function: ...
@overload
def span(
    name: str | None = None,
    category: str = "",
    *,
    track: Track | None = None,
    flow: _Flows = None,
    end_flow: _Flows = None,
    correlation: int | str | None = None,
    stack: bool | Iterable[Frame] | None = None,
    **arguments: object,
) -> Span: ...
def instant(
    name: str,
    category: str = "",
    *,
    track: Track | None = None,
    flow: _Flows = None,
    end_flow: _Flows = None,
    correlation: int | str | None = None,
    stack: bool | Iterable[Frame] | None = None,
    **arguments: object,
) -> None: ...
def enabled(category: str = "") -> bool: ...
def dropped() -> int: ...
def count(track: Track, category: str, value: float) -> None: ...
def detach_all() -> None: ...
