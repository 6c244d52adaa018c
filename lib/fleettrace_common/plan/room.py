"""Gives a host a part of its namespace's maxStoredSize, which the host then keeps to by itself.

A session gets at most half of what is free, so that it leaves room for others and for answers.
"""

import math
from typing import NamedTuple

from fleettrace.api import scalars
from fleettrace.api.base import SpecError
from fleettrace_common.plan.config import SMALLEST_FILE
from fleettrace_common.plan.job import Job, Room
from fleettrace_common.plan.limits import OVER_LIMIT, Limits
from fleettrace_common.traces.messages import TraceConfig

BESIDE_A_TRACE = 128 << 10
"""The bytes that are set aside for the report and the summary of each trace."""


class Usage(NamedTuple):
    """How much of one store a namespace has taken, in bytes."""

    limits: Limits
    """Those of the namespace. They have a maxStoredSize."""
    stored: int
    promised: int
    """What its running hosts may still add."""

    @property
    def free(self) -> int:
        return (
            scalars.size_in_bytes(self.limits.entry.max_stored_size) - self.stored - self.promised
        )

    def __str__(self) -> str:
        promised = f", and its running sessions may add {scalars.show_size(self.promised)}"
        return (
            f"the namespace has stored {scalars.show_size(self.stored)}"
            f"{promised * bool(self.promised)}, against a limit of "
            f"{self.limits.entry.max_stored_size} (the chart's "
            f"limits.{self.limits.chart_value('max_stored_size')}); "
            "`kubectl fleettrace traces` lists its traces, and `delete` deletes them"
        )


def confine(job: Job, usage: Usage) -> Job:
    """Return the job with its room. Raises SpecError if too little is free."""
    config = TraceConfig.FromString(job.serialized_config)
    size = usage.free // 2 // (job.share.count if job.share else 1)
    is_ring = not config.write_into_file
    # A Ring's last trace leaves at least half of the room to its snapshots.
    file = size // (1 + is_ring) - BESIDE_A_TRACE
    if file < SMALLEST_FILE:
        raise SpecError(f"spec.storage: there is no room for a trace, as {usage}", OVER_LIMIT)
    wanted = config.max_file_size_bytes
    config.max_file_size_bytes = min(wanted, file)
    room = Room(
        size=size if is_ring else config.max_file_size_bytes + BESIDE_A_TRACE,
        limit=str(usage.limits.entry.max_stored_size),
        chart_value=usage.limits.chart_value("max_stored_size"),
        lowers_max_size=file < wanted,
    )
    changes = {"room": room, "serialized_config": config.SerializeToString()}
    return Job.model_validate(dict(job) | changes)


def for_snapshots(job: Job) -> float:
    """Return the bytes that a host's snapshots may take, each with BESIDE_A_TRACE added."""
    if not job.room:
        return math.inf
    return job.room.size - job.config.max_file_size_bytes - BESIDE_A_TRACE
