"""Finds the agents that an upgrade has not replaced, and the sessions that hold them back.

The operator replaces a standing agent once no session with an end records on its node. It never
replaces an on-demand agent or a profiler, which go with their sessions.
"""

import contextlib
from typing import NamedTuple

from fleettrace_cli.kubectl.cluster import Json
from fleettrace_common.plan.job import Job

_ROLE = "fleettrace.dev/role"
_REVISION = "fleettrace.dev/revision"


class Outdated(NamedTuple):
    held: int
    """How many of a DaemonSet's outdated pods stay for as long as sessions record."""
    sessions: list[str]
    due: int
    """How many others the operator has yet to delete."""


def outdated(daemon_set: Json, pods: list[Json]) -> Outdated:
    """`pods` are all of the release's."""
    template, status = daemon_set["spec"]["template"]["metadata"], daemon_set.get("status", {})
    if not (wanted := template.get("annotations", {}).get(_REVISION)):
        count = status.get("currentNumberScheduled", 0) - status.get("updatedNumberScheduled", 0)
        return Outdated(count, [], 0)
    nodes = [
        it["spec"].get("nodeName")
        for it in pods
        if it["metadata"].get("annotations", {}).get(_REVISION, wanted) != wanted
        and "deletionTimestamp" not in it["metadata"]
    ]
    jobs = (
        [it for it in _ending_jobs(pods) if it.cluster_nodes.intersection(nodes)] if nodes else []
    )
    held = len({node for it in jobs for node in it.nodes}.intersection(nodes))
    sessions = sorted({f"{it.session.namespace}/{it.session.name}" for it in jobs})
    return Outdated(held, sessions, len(nodes) - held)


def _ending_jobs(pods: list[Json]) -> list[Job]:
    jobs = []
    for it in pods:
        is_host = it["metadata"].get("labels", {}).get(_ROLE) == "host"
        if is_host and it["status"].get("phase") not in ("Succeeded", "Failed"):
            with contextlib.suppress(ValueError):
                jobs.append(Job.unpack(it["metadata"]["annotations"]["fleettrace.dev/job"]))
    return [it for it in jobs if not it.is_endless]
