"""A span as a decorator."""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any


def wrap(
    function: Callable[..., Any], new_span: Callable[[], AbstractContextManager[object]]
) -> Callable[..., Any]:
    """A generator's span covers only making it, since it may be left half run."""

    @functools.wraps(function)
    async def awaited(*args: Any, **kwargs: Any) -> Any:
        with new_span():
            return await function(*args, **kwargs)

    @functools.wraps(function)
    def called(*args: Any, **kwargs: Any) -> Any:
        with new_span():
            return function(*args, **kwargs)

    return awaited if inspect.iscoroutinefunction(function) else called
