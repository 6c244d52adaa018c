"""Suggests a fix for each known message with which Kubernetes refuses or fails to run a pod.

Both a session's status and `kubectl fleettrace doctor` show these fixes.
"""

import re
from collections.abc import Iterable

_RESOURCES = {
    "agent": ("agents.relay.resources", "agents.probes.resources"),
    "gateway": ("agents.relay.resources",),
    "operator": ("operator.resources",),
    "otlp": ("otlp.resources",),
    "profiler": ("profiler.resources",),
    "store": ("bundledStore.resources",),
}
_ANSWER_RESOURCES = {"cpu": "the chart's host.cpu.{kind}"}
_HOST_RESOURCES = _ANSWER_RESOURCES | {
    "memory": "the session's bufferSize",
    "ephemeral-storage": "the session's maxSize",
}
_BLOCKS = {
    "agent": "agents",
    "answer": "host",
    "gateway": "externalRelays",
    "store": "bundledStore",
}
_IMAGES = {"profiler": "profiler.image", "store": "bundledStore.image"}
_RESOURCE = re.compile(r"(?<![\w.])(?:(limits|requests)\.)?(cpu|memory|ephemeral-storage)\b")
_BY_TEXT = {
    "violates PodSecurity": "label the release's namespace "
    "pod-security.kubernetes.io/enforce=privileged",
    "security context constraint": "set the chart's openShift=true",
    "autogke-|GKE Warden": "GKE Autopilot allows no agent; use a Standard cluster",
    "insufficient quota to match these scopes|no PriorityClass": "set the chart's "
    "{block}.priorityClassName to a class that the namespace may use",
    "exec format error|no match for platform|no matching manifest": "the image lacks this node's "
    "architecture; build it for linux/amd64 and linux/arm64",
    "cannot listen on /run/perfetto.*Permission denied": "where nodes enforce SELinux, set the "
    "chart's agents.seLinux=true",
    "ErrImagePull|ImagePullBackOff|InvalidImageName": "check the chart's {image}.repository, "
    "{image}.tag and image.pullSecrets",
}


def for_pod(component: str, message: str) -> str:
    """Return the fix, or "" if none is known. `component` is the pod's, such as agent."""
    if found := re.search(r"failed quota: ([^:]+): must specify (.*)", message):
        values = _values(component, found[2])
        return f"set {values}, which the ResourceQuota {found[1]} requires" if values else ""
    if found := re.search(r"exceeded quota: ([^,]+), requested: (.*?), used", message):
        values = _values(component, found[2])
        return f"raise the ResourceQuota {found[1]}" + (f", or lower {values}" if values else "")
    if found := re.search(r"(maximum|minimum) (\S+) usage per", message):
        kind = "limits" if found[1] == "maximum" else "requests"
        values = _values(component, f"{kind}.{found[2]}")
        return f"bring {values} within the namespace's LimitRange" if values else ""
    for pattern, cure in _BY_TEXT.items():
        if re.search(pattern, message):
            image = _IMAGES.get(component, "image")
            return cure.format(block=_BLOCKS.get(component, component), image=image)
    return ""


def explained(component: str, message: str) -> str:
    """Return the message, followed by its fix if one is known."""
    cure = for_pod(component, message)
    return f"{message}; to fix it, {cure}" if cure else message


def _values(component: str, text: str) -> str:
    """Name the settings that control the resources (cpu, memory, disk) mentioned in `text`."""
    named = [(kind or "requests", name) for kind, name in _RESOURCE.findall(text)]
    if own := {"host": _HOST_RESOURCES, "answer": _ANSWER_RESOURCES}.get(component):
        return _listed(own[name].format(kind=kind[:-1]) for kind, name in named if name in own)
    values = _listed(f"{it}.{kind}.{name}" for kind, name in named for it in _RESOURCES[component])
    return values and f"the chart's {values}"


def _listed(values: Iterable[str]) -> str:
    return " and ".join(dict.fromkeys(values))
