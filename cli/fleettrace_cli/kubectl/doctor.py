"""Checking an installation. What a look cannot tell, a session of a second finds out."""

import contextlib
import json
import time
from collections.abc import Generator, Iterator
from typing import NamedTuple
from urllib.parse import quote

from fleettrace import __version__
from fleettrace.api.base import API_VERSION, KIND
from fleettrace.api.status import Phase, Status
from fleettrace_cli.kubectl.cluster import Cluster, Json, PluginError
from fleettrace_cli.kubectl.sessions import Session

OK, FAILED, SKIPPED = "ok", "FAILED", "skipped"

_OWN = "app.kubernetes.io/name=fleettrace"
_PATIENCE = 200.0
_OPERATOR_TIME = 25.0
_APPLY_CRD = "kubectl apply --server-side --force-conflicts -f crds/"
_CURES = {
    "NodeUnreachable": "look at the node's agent pod, and let the operator reach its port 8080 "
    "and the agent the hosts' port 20001",
    "SourceIncomplete": "on the node, `mount -t tracefs tracefs /sys/kernel/tracing`, and set the "
    "chart's agents.probes.tracefs to that path",
    "SourceUnavailable": "read the log of the container `probes` in the node's agent pod",
    "NotAllowed": "run this with -n and a namespace that the chart's limits allow",
    "Queued": "wait for other sessions to finish, or raise limits.maxConcurrentSessions",
    "UnknownStore": "set the chart's stores.default.url",
    "UploadRetrying": "check the store's url, endpoint, region and caBundle in the chart's values, "
    "and the keys in its Secret",
    "HostNotStarted": "mend what this names: the image, the store's Secret, or room for a pod",
}
_STUCK = ("UploadRetrying", "Queued", "CreateContainerConfigError", "ImagePullBackOff")


class Check(NamedTuple):
    check: str
    result: str
    found: str
    cure: str = ""


def examine(cluster: Cluster) -> Generator[Check, None, None]:
    yield (definition := _definition(cluster))
    if definition.result == FAILED:
        return
    stores = ["default"]
    try:
        found = _own(cluster, "/apis/apps/v1/deployments", "component=operator")
        yield (operator := _operator(found))
        if operator.result == FAILED:
            return
        where = found[0]["metadata"]
        own = f"/api/v1/namespaces/{where['namespace']}"
        yield _agents(_own(cluster, f"{own}/pods", "component=agent"), where["namespace"])
        settings = cluster.get(f"{own}/configmaps/{where['name']}")["data"]["settings.json"]
        stores = list(json.loads(settings)["stores"]) or stores
    except PluginError as error:
        if error.code != 403:
            raise
        yield Check("installation", SKIPPED, f"{error}; only the store `default` is tried")
    yield from _trials(cluster, stores)


def _definition(cluster: Cluster) -> Check:
    try:
        cluster.get(f"/apis/{API_VERSION}")
    except PluginError as error:
        if error.code != 404:
            raise
        return Check("CRD", FAILED, f"the cluster has no {KIND}", "install the chart")
    try:
        Session.create(cluster, _manifest({"mode": "Ring", "snapshotRequests": 0}), dry_run=True)
    except PluginError as error:
        if "unknown field" in str(error):
            return Check("CRD", FAILED, f"it is older than {__version__}", _APPLY_CRD)
        cure = "ask for the ClusterRole fleettrace-author" if error.code == 403 else ""
        return Check("CRD", FAILED, str(error), cure)
    return Check("CRD", OK, f"{API_VERSION}, and you may create sessions in {cluster.namespace}")


def _own(cluster: Cluster, path: str, label: str) -> list[Json]:
    selector = quote(f"{_OWN},app.kubernetes.io/{label}")
    return list(cluster.get(f"{path}?labelSelector={selector}")["items"])


def _operator(deployments: list[Json]) -> Check:
    if len(deployments) != 1:
        found = f"{len(deployments)} are installed"
        return Check("operator", FAILED, found, "install the chart, once in the cluster")
    (it,) = deployments
    ready, where = it["status"].get("availableReplicas", 0), it["metadata"]
    found = f"{ready} of {it['spec']['replicas']} replicas ready in {where['namespace']}"
    cure = f"kubectl -n {where['namespace']} describe deployment {where['name']}, and its pods"
    return Check("operator", OK, found) if ready else Check("operator", FAILED, found, cure)


def _agents(pods: list[Json], namespace: str) -> Check:
    def is_ready(pod: Json) -> bool:
        conditions = pod["status"].get("conditions", [])
        return any((it["type"], it["status"]) == ("Ready", "True") for it in conditions)

    down = [it["metadata"]["name"] for it in pods if not is_ready(it)]
    found = f"{len(pods) - len(down)} of {len(pods)} ready" if pods else "they come on demand"
    if down:
        return Check("agents", FAILED, found, f"kubectl -n {namespace} describe pod {down[0]}")
    return Check("agents", OK, found)


def _trials(cluster: Cluster, stores: list[str]) -> Iterator[Check]:
    """The first store's session traces every node's kernel."""
    for store in stores:
        first = store == stores[0]
        source = {"name": "linux.system_info"}
        kernel = {"ftraceConfig": {"ftraceEvents": ["task/task_newtask"], "bufferSizeKb": 64}}
        spec = {
            "duration": "1s",
            "dataSources": [source, *[{"name": "linux.ftrace", "config": kernel}] * first],
            "storage": {"store": store, "prefix": "doctor"},
        }
        session = Session.create(cluster, _manifest(spec))
        try:
            status = _outcome(session)
            if first and status.start_time:
                yield from _nodes(status)
            yield _store(store, session, status)
        finally:
            with contextlib.suppress(PluginError):
                session.delete()


def _outcome(session: Session) -> Status:
    began = time.monotonic()
    while not (status := session.refresh()).phase.finished and _reason(status) not in _STUCK:
        if time.monotonic() - began > (_PATIENCE if status.conditions else _OPERATOR_TIME):
            break
        time.sleep(0.5)
    return status


def _nodes(status: Status) -> Iterator[Check]:
    for problem in status.nodes.problems:
        name = f"node {problem.node}" if problem.node else "nodes"
        yield Check(name, FAILED, problem.message, _CURES.get(problem.reason, ""))
    if not status.nodes.problems:
        yield Check("nodes", OK, f"{status.nodes.summary} reach a host and can use tracefs")


def _store(name: str, session: Session, status: Status) -> Check:
    check = f"store {name}"
    if status.phase is not Phase.SUCCEEDED:
        found = status.message or "no operator has taken a session up"
        fallback = _CURES["HostNotStarted"] if status.message else "read the operator's log"
        return Check(check, FAILED, found, _CURES.get(_reason(status), fallback))
    try:
        session.report()
    except PluginError as error:
        cure = "let the operator read the store, and the API server reach the operator's port 8082"
        return Check(check, FAILED, f"it takes a trace, but a download fails: {error}", cure)
    return Check(check, OK, "it takes a trace, and gives one back")


def _reason(status: Status) -> str:
    return next((it.reason for it in status.conditions if it.type == "Recording"), "")


def _manifest(spec: Json) -> Json:
    metadata = {"generateName": "doctor-"}
    spec = spec | {"ttlAfterFinished": "10m"}
    return {"apiVersion": API_VERSION, "kind": KIND, "metadata": metadata, "spec": spec}
