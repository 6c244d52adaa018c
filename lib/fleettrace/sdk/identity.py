"""The random base of this process's track uuids. A forked child gets a new one."""

from fleettrace.sdk import _events, tracks

uuid_base = tracks.new_uuid_base()


def _after_fork(at_once: bool) -> None:
    global uuid_base  # noqa: PLW0603
    uuid_base = tracks.new_uuid_base()
    tracks.forget_threads()


_events.on_fork(_after_fork)
