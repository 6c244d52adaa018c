"""Divides a session's job among several hosts.

Each host takes a range of the nodes' names. A node that joins later therefore has its host already,
and an operator that restarts needs only the ranges to come to the same division.
"""

import math
from collections.abc import Sequence

from fleettrace.api import scalars
from fleettrace.api.status import HostStatus
from fleettrace_common.plan.job import Job, Share, host_folder
from fleettrace_common.plan.limits import Limits, over_limit
from fleettrace_common.sources import timeline
from fleettrace_common.traces.messages import TraceConfig

LARGEST_JOB = 240 << 10
"""The most bytes of one host's packed job. A pod's annotations may hold 256 KiB in all."""

_NODES_A_HOST = 500
_NODES_A_HOST_WITH_FTRACE = 100
_NO_NODE = "(none)"
"""A filter with this name matches no machine, which an empty filter does not promise."""


def divide(job: Job, wanted: int | str | None, limits: Limits) -> list[HostStatus] | None:
    """Return the hosts that spec.hosts asks for, or None if that is one. Raises SpecError."""
    names = sorted(job.cluster_nodes)
    if isinstance(wanted, str):
        count = min(_needed(job), *(most for most, _ in _allowed(job, limits).values()))
    else:
        count = wanted or 1
        for name, (most, each) in _allowed(job, limits).items():
            if count > max(most, 1):
                raise over_limit(
                    "spec.hosts", f"{count}{each}", str(most), limits.chart_value(name)
                )
    if (count := min(count, len(names))) < 2:
        return None
    starts = [len(names) * index // count for index in range(count + 1)]
    return [
        HostStatus(
            number=index + 1,
            first_node=names[start] if index else "",
            nodes=starts[index + 1] - start + (0 if index else len(job.external_nodes)),
        )
        for index, start in enumerate(starts[:-1])
    ]


def _needed(job: Job) -> int:
    has_ftrace = any(it.config.name == "linux.ftrace" for it in job.config.data_sources)
    by_nodes = len(job.nodes) / (_NODES_A_HOST_WITH_FTRACE if has_ftrace else _NODES_A_HOST)
    # Half of the room stays free for uneven shares, and for the nodes and pods that join later.
    return math.ceil(max(by_nodes, len(job.pack()) / (LARGEST_JOB / 2)))


def _allowed(job: Job, limits: Limits) -> dict[str, tuple[int, str]]:
    """Return how many hosts each of the chart's limits allows. A size limit is for their sum."""
    found = {"max_hosts": (limits.max_hosts, "")}
    for name, limit, field, size in (
        ("max_buffer_size", limits.max_buffer_size, "bufferSize", job.buffer_size),
        ("max_size", limits.max_size, "maxSize", job.config.max_file_size_bytes),
    ):
        if limit is not None:
            each = f", with a {field} of {scalars.show_size(size)} each and {limit} in all,"
            found[name] = scalars.size_in_bytes(limit) // size, each
    return found


def share_of(hosts: Sequence[HostStatus], number: int) -> Share:
    until = hosts[number].first_node if number < len(hosts) else None
    return Share(number=number, count=len(hosts), first=hosts[number - 1].first_node, until=until)


def restrict(job: Job, share: Share | None) -> Job:
    """Return one host's part of a whole job.

    The first host takes every external machine, because the gateway has one route for a session.
    """
    if share is None:
        return job
    external = job.external_nodes if share.number == 1 else []
    nodes = {*filter(share.has, job.cluster_nodes), *external}
    config = TraceConfig.FromString(job.serialized_config)
    for source in config.data_sources:
        if source.config.name != timeline.SOURCE:
            kept = [it for it in source.machine_name_filter if it in nodes]
            source.machine_name_filter[:] = kept or [_NO_NODE]
    return Job.model_validate(
        dict(job)
        | {
            "share": share,
            "nodes": sorted(nodes),
            "on_demand_nodes": [it for it in job.on_demand_nodes if it in nodes],
            "external_nodes": external,
            "absent_nodes": {node: it for node, it in job.absent_nodes.items() if node in nodes},
            "pods": job.pods and {node: it for node, it in job.pods.items() if node in nodes},
            "serialized_config": config.SerializeToString(),
            "problems": [it for it in job.problems if share.has(it.node or "")],
            "folder": host_folder(job.folder, share.number),
        }
    )
