"""The clock of the traces that this process writes.

That is the host's own boot clock, unless the session has several hosts. Then the first host's boot
clock is the session's, and every other host follows it. Links are always measured with the host's
own clock, and `convert` puts the result on the trace's.
"""

from fleettrace_common.timing import clocks
from fleettrace_common.timing.clocks import BOOTTIME, Snapshot, Sync
from fleettrace_host.machines.clock_alignment import ClockAlignment


class _OwnClock(ClockAlignment):
    """Aligns this host's own clock with the session's, as that of any machine is aligned."""

    def _remote_now(self) -> int:
        return clocks.now()


class _State:
    own = _OwnClock()
    newest: Sync | None = None
    lead = 0
    """How far the trace's clock is ahead of the host's own, unless it follows another."""


def leave_room_before(length: int) -> None:
    """Let the clock have times for data from this long ago, although the host's node is younger.

    It makes the clock jump, so call it before the session.
    """
    _State.lead = max(length - clocks.now(), 0)


def follow(sync: Sync) -> None:
    """Take a measurement whose `host` is the session's clock, and whose `remote` is this host's.

    The first one makes the clock jump, so it must come before the session. Later ones only bend it.
    """
    _State.newest = sync
    _State.own.add_measurement(sync)


def now() -> int:
    return _State.own.host_time(clocks.now()) if _State.newest else clocks.now() + _State.lead


def snapshot() -> Snapshot:
    return _session_clocks(_State.newest, now()) if _State.newest else _led(clocks.snapshot())


def error(until: int) -> int:
    """Return how far the trace's clock can have been from the followed one, up to that time."""
    return _State.own.error(until)


def convert(machine: Sync) -> Sync:
    """Turn a measurement against the host's own clock into one against the trace's."""
    if not (own := _State.newest):
        return machine._replace(host=_led(machine.host))
    return machine._replace(
        host=_session_clocks(own, _State.own.host_time(machine.time)),
        rate=(1 + machine.rate) * (1 + own.rate) - 1,
        rate_error=machine.rate_error + own.rate_error,
    )


def _led(own: Snapshot) -> Snapshot:
    return own | {BOOTTIME: own[BOOTTIME] + _State.lead}


def _session_clocks(known: Sync, boot_time: int) -> Snapshot:
    shift = boot_time - known.host[BOOTTIME]
    return {clock: value + shift for clock, value in known.host.items()}
