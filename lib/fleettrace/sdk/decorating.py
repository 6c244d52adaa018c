"""Wraps a function so that each call is recorded as a span."""

import functools
import sys
import types
from collections.abc import AsyncGenerator, Callable, Generator
from contextlib import AbstractContextManager
from typing import Any


def wrap(
    function: Callable[..., Any], new_span: Callable[[], AbstractContextManager[object]]
) -> Callable[..., Any]:
    """Wrap `function` in a new span for each call.

    For a generator, the span lasts from its first step until it ends or is closed.
    """
    import inspect  # It would add a third to the time that importing the SDK takes.

    @functools.wraps(function)
    async def awaited(*args: Any, **kwargs: Any) -> Any:
        with new_span():
            return await function(*args, **kwargs)

    @functools.wraps(function)
    def called(*args: Any, **kwargs: Any) -> Any:
        with new_span():
            return function(*args, **kwargs)

    @functools.wraps(function)
    def iterated(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        with new_span():
            return (yield from function(*args, **kwargs))

    @functools.wraps(function)
    async def streamed(*args: Any, **kwargs: Any) -> AsyncGenerator[Any, Any]:
        with new_span():
            generator = function(*args, **kwargs)
            # Only this wrapper may close the generator, so the event loop must not learn of it.
            hooks = sys.get_asyncgen_hooks()
            sys.set_asyncgen_hooks(None, lambda _: None)
            step = generator.asend(None)
            sys.set_asyncgen_hooks(*hooks)
            while True:
                try:
                    item = await step
                except StopAsyncIteration:
                    return
                try:
                    step = generator.asend((yield item))
                except GeneratorExit:
                    await generator.aclose()
                    raise
                except BaseException as error:
                    step = generator.athrow(error)

    if inspect.isasyncgenfunction(function):
        return streamed
    if inspect.isgeneratorfunction(function):
        code = getattr(function, "__code__", None)
        is_awaitable = code and code.co_flags & inspect.CO_ITERABLE_COROUTINE
        return types.coroutine(iterated) if is_awaitable else iterated
    return awaited if inspect.iscoroutinefunction(function) else called
