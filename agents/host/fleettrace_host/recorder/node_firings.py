"""Turns what a node says has happened into a trigger's firing, if it is the session's business."""

import os
from datetime import UTC, datetime, timedelta

from fleettrace.api.status import one_line
from fleettrace_common.control.firings import Firing
from fleettrace_common.plan.job import Job
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_host.machines.machine import Machine
from fleettrace_host.recorder.cluster_tracks import ClusterSource
from fleettrace_host.recorder.triggers import RecordingTriggers


def take(said: Commit.Firing, machine: Machine, job: Job, triggers: RecordingTriggers) -> None:
    name, cause, uid, pod, subject = (
        one_line(str(it)) for it in (said.name, said.cause, said.pod_uid, said.pod, said.subject)
    )
    if not said.pid:
        kind, subject, cause = "App", cause, f"{cause} on {machine.name}"
        pod = ClusterSource.pod_of(uid)
    elif _is_own(said.pid, uid, pod, machine, job):
        kind = "SlowCall"
    else:
        return
    node = machine.name if pod else None
    time = datetime.now(UTC) - timedelta(milliseconds=said.age_ms)
    about = {"pod": pod or None, "node": node, "subject": subject, "time": time}
    triggers.from_source(
        kind, Firing.model_validate({"name": name, "id": "", "cause": cause} | about)
    )


def _is_own(pid: int, uid: str, pod: str, machine: Machine, job: Job) -> bool:
    """On a machine without pods, every process but the host counts as the session's own."""
    if not job.has_cluster:
        return pid != os.getpid()
    if job.pods is not None:
        return uid in job.pods.get(machine.name, ())
    return pod.startswith(f"{job.session.namespace}/")
