"""The kinds of objects that the operator uses. Declaring them saves discovering them."""

from kubernetes.aio.dynamic import Resource

from fleettrace.api import questions
from fleettrace.api.base import GROUP, KIND, PLURAL, VERSION


def _resource(kind: str, plural: str, group: str = "", version: str = "v1") -> Resource:
    return Resource(
        prefix="apis" if group else "api",
        group=group,
        api_version=version,
        kind=kind,
        name=plural,
        namespaced=kind not in ("Node", "StorageClass"),
        subresources={"status": {"kind": kind, "name": f"{plural}/status", "namespaced": True}},
    )


SESSIONS = _resource(KIND, PLURAL, GROUP, VERSION)
QUESTIONS = _resource(questions.QUESTION, questions.QUESTIONS, GROUP, VERSION)
DELETIONS = _resource(questions.DELETION, questions.DELETIONS, GROUP, VERSION)
CLAIMS = _resource("PersistentVolumeClaim", "persistentvolumeclaims")
CONFIG_MAPS = _resource("ConfigMap", "configmaps")
DAEMON_SETS = _resource("DaemonSet", "daemonsets", "apps")
ENDPOINT_SLICES = _resource("EndpointSlice", "endpointslices", "discovery.k8s.io")
EVENTS = _resource("Event", "events")
JOBS = _resource("Job", "jobs", "batch")
LEASES = _resource("Lease", "leases", "coordination.k8s.io")
NODES = _resource("Node", "nodes")
PODS = _resource("Pod", "pods")
SECRETS = _resource("Secret", "secrets")
SERVICES = _resource("Service", "services")
STORAGE_CLASSES = _resource("StorageClass", "storageclasses", "storage.k8s.io")
