"""Sessions and pods as the API server gives them."""

from datetime import UTC, datetime
from types import SimpleNamespace

from fleettrace.api.status import Artifact, Phase, Problem, Status
from fleettrace.report import Progress
from fleettrace_operator.session import host_pod, status_builder
from fleettrace_operator.session.next_step import decide
from fleettrace_operator.session.slot import Seen, restore
from fleettrace_operator.settings import Settings
from fleettrace_operator.state import pods
from fleettrace_operator.state.session import Session
from tests.support.jobs import SESSION, plan

T0 = datetime(2026, 1, 1, tzinfo=UTC)
PORTS = [{"name": "relays", "containerPort": 1}, {"name": "control", "containerPort": 2}]
CONTAINERS = [{"name": name, "ports": PORTS} for name in ("host", "relay")]
TEMPLATE = {"metadata": {"labels": {}}, "spec": {"containers": CONTAINERS}}
SETTINGS = Settings(
    namespace="ops",
    tls=False,
    host_pod=TEMPLATE,
    agent_pod=TEMPLATE,
    name="fleettrace",
)
DONE = Progress(
    phase=Phase.SUCCEEDED,
    reason="Uploaded",
    recorded=2,
    problems=[Problem(node="c", reason="NodeUnreachable", message="its agent never connected")],
    artifacts=[Artifact(url="s3://traces/t", size_bytes=2048, sha256="ab")],
)


def container(**state):
    """The status of a host pod or an agent, with a sidecar that runs in first place."""
    own = [{"name": it["name"], "state": state} for it in CONTAINERS]
    sidecar = {"name": "envoy", "state": {"running": {}}}
    return {"podIP": "fd00::1", "containerStatuses": [sidecar, *own]}


RUNNING = container(running={})
UNSCHEDULABLE = {
    "conditions": [
        {
            "type": "PodScheduled",
            "status": "False",
            "reason": "Unschedulable",
            "message": "no memory",
        }
    ]
}
UNPULLABLE = container(waiting={"reason": "ImagePullBackOff", "message": "no such image"})
MISNAMED = container(waiting={"reason": "InvalidImageName", "message": "bad name"})
KILLED = container(terminated={"reason": "OOMKilled", "exitCode": 137, "message": "last line"})
CRASHING = container(waiting={"reason": "CrashLoopBackOff"})
CRASHING["containerStatuses"][1] |= {
    "restartCount": 2,
    "lastState": KILLED["containerStatuses"][1]["state"],
}
UNREADY = {"type": "Ready", "status": "False", "lastTransitionTime": T0.isoformat()}
STRANDED = RUNNING | {"conditions": [UNREADY]}
FINISHED = container(terminated={"exitCode": 0, "message": DONE.termination_message().decode()})


def host_body(status, job=None):
    body = host_pod.manifest(job or plan(), SETTINGS) | {"status": status}
    body["metadata"] |= {"creationTimestamp": T0.isoformat(), "uid": "pod", "namespace": "ops"}
    return body


def agent_body(node, role, status=RUNNING):
    metadata = {"name": f"{role}-{node}", "uid": "u", "labels": {pods.ROLE_LABEL: role}}
    return {"metadata": metadata, "spec": TEMPLATE["spec"] | {"nodeName": node}, "status": status}


def session(phase, stop=False, **status):
    return Session(SESSION, "1", 1, stop, 3600, Status(phase=phase, **status))


def next_round(session, host, progress, now, why_queued=None):
    """The step that a new operator decides on for a session with one slot, and its status."""
    (slot,) = restore(session.status)
    step = decide(slot, Seen(host, progress, session.stop, why_queued), now)
    status = status_builder.build(session, step.slot, [], now)
    return SimpleNamespace(status=status, **step._asdict())
