"""The checks that only read the Helm release's objects, and record nothing."""

import json
import time
from collections.abc import Iterator
from urllib.parse import quote

from fleettrace_cli.kubectl import obstacles
from fleettrace_cli.kubectl.cluster import Cluster, Json, PluginError
from fleettrace_cli.kubectl.doctor import alerts, prometheus
from fleettrace_cli.kubectl.doctor.results import FAILED, OK, Check
from fleettrace_common.results import cures
from fleettrace_common.stores import bundled

_OWN = "app.kubernetes.io/name=fleettrace"
_STORAGE_CLASSES = "/apis/storage.k8s.io/v1/storageclasses"
_STORE_START = 60.0
_AGENT_START = 30.0
_MESH_CONTAINERS = ("istio-proxy", "linkerd-proxy", "kuma-sidecar", "consul-dataplane")


class Installation:
    """Checks the release's pods. Raises PluginError, with code 403 if access is denied."""

    def __init__(self, cluster: Cluster) -> None:
        self.stores: list[str] = []
        """The names of the chart's stores, once `checks` has run."""
        self.broken_stores: list[str] = []
        """Those of them into which it is no use to record."""
        self.download_port: int | None = None
        self._cluster = cluster

    def checks(self) -> Iterator[Check]:
        """Yield the result of each check, stopping early if the operator is not running."""
        deployments = self._list("/apis/apps/v1/deployments", "operator")
        if len(deployments) != 1:
            found = f"{len(deployments)} are installed"
            yield Check("operator", FAILED, found, "install the chart, once in the cluster")
            return
        (deployment,) = deployments
        name, namespace = (deployment["metadata"][it] for it in ("name", "namespace"))
        own = f"/api/v1/namespaces/{namespace}"
        operators = self._list(f"{own}/pods", "operator")
        yield (operator := _replicas("operator", deployment, operators))
        if operator.result == FAILED:
            return
        agents = self._started_agents(f"{own}/pods")
        yield self._refused_agents(namespace, name.removesuffix("operator") + "agent") or _agents(
            agents, namespace
        )
        receivers = self._list(f"{own}/pods", "otlp")
        for it in self._list(f"/apis/apps/v1/namespaces/{namespace}/deployments", "otlp"):
            yield _replicas("otlp", it, receivers)
        yield from _mesh([*operators, *agents, *receivers])
        settings = self._cluster.get(f"{own}/configmaps/{name}")["data"]["settings.json"]
        stores = json.loads(settings)["stores"]
        self.stores = list(stores)
        for key in (it for it in stores if "bundled" in stores[it]):
            yield (store := self._bundled_store(namespace, stores[key]["bundled"]["name"]))
            self.broken_stores += [key] * (store.result == FAILED)
        ports = deployment["spec"]["template"]["spec"]["containers"][0]["ports"]
        self.download_port = next(it["containerPort"] for it in ports if it["name"] == "downloads")
        prefix = name.removesuffix("-operator")
        if journal := self._find(f"{own}/configmaps/{prefix}-alerts"):
            yield from alerts.checks(self._cluster, journal)
        yield from prometheus.checks(self._cluster, namespace, prefix)

    def _list(self, path: str, component: str) -> list[Json]:
        selector = quote(f"{_OWN},app.kubernetes.io/component={component}")
        return list(self._cluster.get(f"{path}?labelSelector={selector}")["items"])

    def _find(self, path: str) -> Json | None:
        try:
            return self._cluster.get(path)
        except PluginError as error:
            if error.code != 404:
                raise
            return None

    def _last_event(self, namespace: str, body: Json, wanted: str) -> str:
        """The message of an object's newest Event that meets this field selector, or ""."""
        fields = quote(f"involvedObject.uid={body['metadata']['uid']},{wanted}")
        listed = self._cluster.get(f"/api/v1/namespaces/{namespace}/events?fieldSelector={fields}")
        newest: Json = max(
            listed["items"], key=lambda it: it.get("lastTimestamp") or "", default={}
        )
        return str(newest.get("message", ""))

    def _bundled_store(self, namespace: str, name: str) -> Check:
        """A new pod is waited for, since it starts only after the operator has made its keys."""
        check, own = "bundled store", f"/api/v1/namespaces/{namespace}"
        deadline = time.monotonic() + _STORE_START
        while True:
            claim = self._find(f"{own}/persistentvolumeclaims/{name}")
            wanted = bundled.awaited_class(claim)
            has_class = bool(wanted and self._find(f"{_STORAGE_CLASSES}/{wanted}"))
            if fault := bundled.claim_fault(namespace, name, claim, has_class=has_class):
                return Check(check, FAILED, *fault)
            assert claim
            pod = self._find(f"{own}/pods/{name}-0")
            if pod and _is_ready(pod):
                size = claim["spec"]["resources"]["requests"]["storage"]
                return Check(check, OK, f"it runs on the volume claim {name} of {size}")
            if time.monotonic() > deadline or (pod and "BackOff" in _why_down(pod)):
                break
            time.sleep(1)
        if wanted and (cause := self._last_event(namespace, claim, "type=Warning")):
            cure = f"fix the provisioner of the StorageClass {wanted}"
            return Check(check, FAILED, f"its claim {name} gets no volume: {cause}", cure)
        if pod:
            cause, subject = _why_down(pod) or "it is not Ready", f"pod {name}-0"
        else:
            owner = self._find(f"/apis/apps/v1/namespaces/{namespace}/statefulsets/{name}")
            refusal = owner and self._last_event(namespace, owner, "reason=FailedCreate")
            cause, subject = refusal or "it does not exist", f"statefulset {name}"
        cure = cures.for_pod("store", cause) or f"kubectl -n {namespace} describe {subject}"
        return Check(check, FAILED, f"its pod does not run: {cause}", cure)

    def _started_agents(self, path: str) -> list[Json]:
        """One that starts is waited for, since an upgrade replaces idle agents at any moment."""
        deadline = time.monotonic() + _AGENT_START
        while True:
            listed = self._list(path, "agent")
            pods = [it for it in listed if "deletionTimestamp" not in it["metadata"]]
            down = [it for it in pods if not _is_ready(it)]
            is_stuck = any(not it.is_passing for pod in down for it in obstacles.of_pod(pod))
            if not down or is_stuck or time.monotonic() > deadline:
                return pods
            time.sleep(1)

    def _refused_agents(self, namespace: str, name: str) -> Check | None:
        """Check the DaemonSet's Events, which are the only sign of pods that were refused."""
        query = f"?fieldSelector={quote(f'metadata.name={name}')}"
        listed = self._cluster.get(f"/apis/apps/v1/namespaces/{namespace}/daemonsets{query}")
        for daemon_set in listed["items"]:
            status = daemon_set["status"]
            if status["currentNumberScheduled"] >= status["desiredNumberScheduled"]:
                continue
            if message := self._last_event(namespace, daemon_set, "reason=FailedCreate"):
                cure = cures.for_pod("agent", message) or "change the policy that refuses them"
                return Check("agents", FAILED, f"their pods are refused: {message}", cure)
        return None


def _replicas(component: str, deployment: Json, pods: list[Json]) -> Check:
    status, where = deployment["status"], deployment["metadata"]
    ready = status.get("availableReplicas", 0)
    found = f"{ready} of {deployment['spec']['replicas']} replicas ready in {where['namespace']}"
    if ready:
        return Check(component, OK, found)
    refusals = (
        it["message"] for it in status.get("conditions", []) if it["type"] == "ReplicaFailure"
    )
    cause = next(refusals, "") or next(filter(None, map(_why_down, pods)), "")
    look = f"kubectl -n {where['namespace']} logs deployment/{where['name']}"
    wait = f"if it was just installed, give it a minute; otherwise read what it waits for: {look}"
    cure = cures.for_pod(component, cause) or wait
    return Check(component, FAILED, f"{found}: {cause}" if cause else found, cure)


def _agents(pods: list[Json], namespace: str) -> Check:
    down = [it for it in pods if not _is_ready(it)]
    found = f"{len(pods) - len(down)} of {len(pods)} ready" if pods else "they come on demand"
    if not down:
        return Check("agents", OK, found)
    name, cause = down[0]["metadata"]["name"], _why_down(down[0])
    cure = cures.for_pod("agent", cause) or f"kubectl -n {namespace} describe pod {name}"
    return Check("agents", FAILED, f"{found}; {name}: {cause or 'it is not Ready'}", cure)


def _mesh(pods: list[Json]) -> Iterator[Check]:
    for pod in pods:
        for container in (*pod["spec"]["containers"], *pod["spec"].get("initContainers", [])):
            if container["name"].startswith(_MESH_CONTAINERS):
                found = f"{pod['metadata']['name']} has the sidecar {container['name']}"
                cure = (
                    "keep fleettrace's pods out of the mesh, and leave tls.enabled on; they dial "
                    "each other by address, which a mesh that requires its own TLS refuses"
                )
                yield Check("mesh", FAILED, found, cure)
                return


def _condition(pod: Json, kind: str) -> Json:
    return next((it for it in pod["status"].get("conditions", []) if it["type"] == kind), {})


def _is_ready(pod: Json) -> bool:
    return _condition(pod, "Ready").get("status") == "True"


def _why_down(pod: Json) -> str:
    if (scheduled := _condition(pod, "PodScheduled")).get("status") == "False":
        return str(scheduled.get("message", ""))
    for container in pod["status"].get("containerStatuses", []):
        state = container["state"]
        if stopped := state.get("waiting") or state.get("terminated"):
            last = container.get("lastState", {}).get("terminated", {})
            said = (last.get("message") or stopped.get("message", "")).strip()[-300:]
            return f"{container['name']}: {stopped.get('reason')}: {said}".removesuffix(": ")
    return ""
