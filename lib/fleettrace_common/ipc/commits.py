"""Splits a CommitData request that is too large for one frame."""

from collections.abc import Iterator

from fleettrace_common.ipc.framing import MAX_PAYLOAD
from fleettrace_common.wire.producer_pb2 import Commit

ROUTED_FIELDS = (
    "gaps",
    "chunks",
    "patches",
    "losses",
    "shortfalls",
    "flow_ends",
    "notes",
    "firings",
)
"""The repeated fields of a Commit, in sending order. Each entry has a target_buffer."""

_FIELD_OVERHEAD = 8


def fitted(commit: Commit) -> Iterator[Commit]:
    """Split the commit into parts that each fit in a frame, keeping the entries in order."""
    if commit.ByteSize() <= MAX_PAYLOAD:
        yield commit
        return
    part, size = Commit(), 0
    for field in ROUTED_FIELDS:
        for entry in getattr(commit, field):
            entry_size = entry.ByteSize() + _FIELD_OVERHEAD
            if size and size + entry_size > MAX_PAYLOAD:
                yield part
                part, size = Commit(), 0
            getattr(part, field).append(entry)
            size += entry_size
    if commit.flush_id:
        part.flush_id = commit.flush_id
    yield part
