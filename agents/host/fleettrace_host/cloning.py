"""A clone: a session that is over from the start, and holds what another held at one moment."""

import secrets

from fleettrace import clocks
from fleettrace.messages import TraceConfig, TracePacket
from fleettrace_host.service import Service
from fleettrace_host.session import Session


def prepare(source: Session) -> None:
    """Before the flush that precedes a clone."""
    for buffer, config in zip(source.buffers, source.config.buffers, strict=True):
        if config.clear_before_clone:
            buffer.clear()


def clone(
    service: Service, source: Session, uid: int, began: int, cause: TracePacket | None
) -> Session:
    config = TraceConfig()
    config.CopyFrom(source.config)
    copy = service.new_session(config, uid)
    copy.abort()
    copy.is_clone = True
    # The less significant half stays, since Android's tools find a trace's origin by it.
    copy.uuid = (secrets.randbits(63), source.uuid[1])
    copy.first_snapshot = source.first_snapshot
    copy.snapshots.clear()
    copy.snapshots.extend([*source.snapshots, clocks.snapshot()])
    copy.events = source.events | {"clone_started": began, "tracing_disabled": clocks.now()}
    copy.stats = source.stats.copy()
    # Each trigger shows in one clone only, or old ones would clutter every snapshot of a long ring.
    copy.notices.extend([*source.notices, *([cause] if cause else [])])
    source.notices.clear()
    tallies = {tally: tally.copy() for tally in source.tallies.values()}
    copy.tallies = {tally.machine: tally for tally in tallies.values()}
    for new, old, settings in zip(copy.buffers, source.buffers, config.buffers, strict=True):
        new.copy_from(old, tallies)
        if settings.transfer_on_clone:
            old.clear()
    return copy
