"""Everything that the leading operator reacts to.

kopf watches the TraceSessions and the operator's own pods, holds them in its indexes, and calls
the handlers here. It calls none until both lists are indexed, so nothing acts on half a picture.
A handler only adds keys to the controller's work queues. kopf's other kinds of handler are not
used, because they would put finalizers and annotations on users' sessions.

Users' pods, nodes and Events are watched only while a session records; see the last functions.
"""

from collections.abc import Iterator
from typing import Any

import kopf

from fleettrace.api.base import GROUP, PLURAL, VERSION
from fleettrace_common.plan.job import Job
from fleettrace_operator.agents.span_routes import PodDirectory
from fleettrace_operator.controller import Controller
from fleettrace_operator.kube.client import Query
from fleettrace_operator.kube.resources import EVENTS, NODES, PODS
from fleettrace_operator.kube.watch import Watch
from fleettrace_operator.session.while_recording.tasks import RecordingTasks
from fleettrace_operator.state import pods
from fleettrace_operator.state.agent import AgentPod
from fleettrace_operator.state.cache import Cache
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.session import Session

REGISTRY = kopf.OperatorRegistry()

_AGENT_ROLES = (
    pods.STANDING_AGENT,
    pods.ON_DEMAND_AGENT,
    pods.GATEWAY,
    pods.RECEIVER,
    pods.PROFILER,
)
_MOST_NODE_WATCHES = 16


def _is_agent(labels: kopf.Labels, **_: Any) -> bool:
    return labels.get(pods.ROLE_LABEL) in _AGENT_ROLES


def _is_host(labels: kopf.Labels, **_: Any) -> bool:
    return labels.get(pods.ROLE_LABEL) == pods.HOST


@kopf.on.startup(registry=REGISTRY)
async def start(memo: kopf.Memo, **indexes: Any) -> None:
    context = memo.make_context(Cache(indexes["sessions"], indexes["hosts"], indexes["agents"]))
    memo.controller = Controller(context, watches_while_recording, watches_for_spans)


@kopf.on.login(registry=REGISTRY)
async def log_in(memo: kopf.Memo, **_: Any) -> kopf.AiohttpSession:
    session: kopf.AiohttpSession = memo.connect()
    return session


@kopf.index(GROUP, VERSION, PLURAL, registry=REGISTRY)
async def sessions(body: kopf.Body, **_: Any) -> dict[str, Session]:
    session = Session.read(body)
    return {session.id.uid: session}


@kopf.index("v1", "pods", when=_is_host, registry=REGISTRY)
async def hosts(body: kopf.Body, memo: kopf.Memo, **_: Any) -> dict[str, HostPod]:
    host = _read_host(body, memo.controller)
    return {host.job.session.uid: host}


@kopf.index("v1", "pods", when=_is_agent, registry=REGISTRY)
async def agents(body: kopf.Body, **_: Any) -> dict[str, AgentPod]:
    agent = AgentPod.read(body)
    return {agent.key: agent}


@kopf.on.event(GROUP, VERSION, PLURAL, registry=REGISTRY)
async def session_changed(event: kopf.RawEvent, memo: kopf.Memo, **_: Any) -> None:
    """A TraceSession was applied, edited, deleted, or given a new status."""
    controller: Controller = memo.controller
    uid = event["object"]["metadata"]["uid"]
    if event["type"] == "DELETED":
        controller.cache.note_deleted(uid)
    controller.session_changed(uid)


@kopf.on.event("v1", "pods", when=_is_host, registry=REGISTRY)
async def host_changed(event: kopf.RawEvent, memo: kopf.Memo, **_: Any) -> None:
    """A host pod started, ended, was deleted, or had its job widened."""
    controller: Controller = memo.controller
    host = _read_host(event["object"], controller)
    if event["type"] == "DELETED":
        controller.cache.note_deleted(host.uid, host)
    controller.host_changed(host)


@kopf.on.event("v1", "pods", when=_is_agent, registry=REGISTRY)
async def agent_changed(event: kopf.RawEvent, memo: kopf.Memo, **_: Any) -> None:
    """An agent, a profiler, the gateway or the OTLP receiver started, restarted or was deleted."""
    controller: Controller = memo.controller
    agent = AgentPod.read(event["object"])
    if event["type"] == "DELETED":
        controller.cache.note_deleted(agent.uid)
    controller.agent_changed(agent)


def watches_while_recording(recording: RecordingTasks) -> Iterator[Watch]:
    """kopf's watches last as long as the operator, and these would be costly in a large cluster."""
    namespace, target = recording.job.session.namespace, recording.spec.target
    node_labels, pod_labels = str(target.node_selector or ""), str(target.pod_selector or "")
    events = [
        Query(EVENTS, namespace, fields="involvedObject.kind!=Node"),
        Query(EVENTS, fields="involvedObject.kind=Node"),
    ]

    # A node or a pod that comes to match the target joins the session.
    late = recording.late_nodes
    yield Watch(Query(NODES, labels=node_labels), late.on_node, late.on_deleted)
    if recording.job.pods is not None:
        yield Watch(Query(PODS, namespace, pod_labels, pods.RUNNING), late.on_pod, late.on_deleted)

    # The changes of pods and nodes, and Events, become the tracks of k8s.events.
    if recording.job.has_timeline:
        tracks = recording.k8s_events
        yield Watch(Query(PODS, namespace), tracks.on_pod, tracks.on_deleted, tracks.on_error)
        yield Watch(Query(NODES), tracks.on_node, tracks.on_deleted, tracks.on_error)
        yield from (Watch(it, tracks.on_event, on_error=tracks.on_error) for it in events)

    # A container's end or an Event fires a flight recorder's triggers.
    triggers, kinds = recording.k8s_triggers, {it.type for it in recording.job.triggers}
    if "ContainerEnd" in kinds:
        yield Watch(Query(PODS, namespace, pod_labels), triggers.on_pod)
    if "Event" in kinds:
        yield from (Watch(it, triggers.on_event) for it in events)


def watches_for_spans(job: Job, directory: PodDirectory) -> Iterator[Watch]:
    """The OTLP receiver is told the names and addresses of the pods whose spans a host records."""
    if job.pods is not None:
        queries = [Query(PODS, job.session.namespace, fields=pods.RUNNING)]
    elif job.share or len(job.span_nodes) > _MOST_NODE_WATCHES:
        queries = [Query(PODS, fields=pods.RUNNING)]
    else:
        queries = [
            Query(PODS, fields=f"spec.nodeName={it},{pods.RUNNING}") for it in job.span_nodes
        ]
    return (Watch(it, directory.on_pod, directory.on_deleted) for it in queries)


def _read_host(body: pods.Body, controller: Controller) -> HostPod:
    known = controller.cache.hosts_of(body["metadata"]["labels"][pods.SESSION_LABEL])
    return HostPod.read(
        body, next((it for it in known if it.name == body["metadata"]["name"]), None)
    )
