"""What makes this process's tracks its own, and is renewed when it forks."""

import os

from fleettrace.sdk import _events, tracks

uuid_base = tracks.new_uuid_base()


def _after_fork() -> None:
    """The parent's sessions and files are the parent's: the child must write into none of them."""
    global uuid_base  # noqa: PLW0603
    _events.detach_all()
    uuid_base = tracks.new_uuid_base()


os.register_at_fork(after_in_child=_after_fork)
