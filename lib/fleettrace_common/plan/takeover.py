"""Plans the job of a host that takes a flight recorder over from one that has ended."""

from datetime import datetime

from fleettrace.api.status import Status
from fleettrace_common.plan.job import Job, RecorderPlan, takeover_folder
from fleettrace_common.traces.messages import TraceConfig

LOST_SNAPSHOTS = ("SnapshotSkipped", "SnapshotDegraded")
"""The reasons of the problems that stay true when their host has gone."""


def next_job(fresh: Job, status: Status, now: datetime) -> Job:
    """Return a newly planned job, with all that its host must know of the session so far."""
    assert fresh.recorder and status.recorder
    config, until = TraceConfig.FromString(fresh.serialized_config), status.recorder.until
    if until:
        config.duration_ms = max(round((until - now).total_seconds() * 1000), 1)
    plan = RecorderPlan(
        endless=fresh.recorder.endless and not until,
        so_far=status.recorder,
        snapshots=status.artifacts,
        triggers=status.triggers or [],
        problems=[it for it in status.nodes.problems if it.reason in LOST_SNAPSHOTS],
    )
    changes = {
        "recorder": plan,
        "serialized_config": config.SerializeToString(),
        "folder": takeover_folder(fresh.folder, status.recorder.takeovers),
    }
    return Job.model_validate(dict(fresh) | changes)


def with_former_nodes(job: Job, last: Job, age: float) -> Job:
    """Keep within reach the histories of the nodes that no longer match, as after a drain.

    `last` is the job of the host before, and `age` the seconds since that host was made.
    """
    assert job.keep
    older = last.former_nodes if age < job.keep.seconds else ()
    former = last.cluster_nodes.union(older) - job.cluster_nodes
    on_demand = [*job.on_demand_nodes, *sorted(former.intersection(last.on_demand_nodes))]
    return job.model_copy(update={"former_nodes": sorted(former), "on_demand_nodes": on_demand})
