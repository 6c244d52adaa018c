"""How ftrace tells a session's other sources of the tasks that it has seen."""

import contextlib
from collections.abc import Awaitable, Callable, Iterator

Sighting = tuple[int, int, bool]
"""When, which task, and whether it is new or has a new name."""

Listener = Callable[[list[Sighting]], Awaitable[None]]

_listeners: dict[Listener, int] = {}


@contextlib.contextmanager
def listening(session_id: int, listener: Listener) -> Iterator[None]:
    _listeners[listener] = session_id
    try:
        yield
    finally:
        del _listeners[listener]


async def announce(session_id: int, seen: list[Sighting]) -> None:
    for listener, wanted in list(_listeners.items()):
        if wanted == session_id:
            await listener(seen)
