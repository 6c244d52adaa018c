"""Checks that the Prometheus operator takes up the objects that are meant for it.

It passes over the others in silence. Where it is not installed, or its objects may not be listed,
there is nothing to check.
"""

from collections.abc import Iterator

from fleettrace.api.base import SpecError
from fleettrace.api.selectors import LabelSelector
from fleettrace_cli.kubectl.cluster import Cluster, Json
from fleettrace_cli.kubectl.doctor.results import FAILED, OK, Check

_API = "/apis/monitoring.coreos.com"
_EXCEPT_OWN = "OnNamespaceExceptForAlertmanagerNamespace"
_CHARTS_OBJECTS = (
    ("PodMonitor", "podMonitor", "podMonitor"),
    ("PrometheusRule", "prometheusRule", "rule"),
)
"""Each one's kind, its block in the chart's values, and the prefix of a Prometheus's selectors."""


def checks(cluster: Cluster, namespace: str, name: str) -> Iterator[Check]:
    """`name` is the prefix of the names of the release's objects."""
    servers = _listed(cluster, "v1/prometheuses")
    for kind, block, prefix in _CHARTS_OBJECTS if servers else ():
        for body in _listed(cluster, f"v1/namespaces/{namespace}/{kind.lower()}s"):
            if body["metadata"]["name"] == name:
                yield _scraped(cluster, servers, body, kind, block, prefix)
    managers = _listed(cluster, "v1/alertmanagers")
    configs = _listed(cluster, "v1alpha1/alertmanagerconfigs") if managers else []
    service = [f"{name}-alerts", namespace]
    if own := [it for it in configs if service in (host.split(".")[:2] for host in _hosts(it))]:
        yield _routed(cluster, managers, own)


def _scraped(
    cluster: Cluster, servers: list[Json], body: Json, kind: str, block: str, prefix: str
) -> Check:
    watching = [it for it in servers if _watches(cluster, it, prefix, body)]
    if server := next((it for it in watching if _selects(it, prefix, body)), None):
        return Check(kind, OK, f"the Prometheus {_name(server)} selects it")
    server = (watching or servers)[0]
    cure = f"change {prefix}{'' if watching else 'Namespace'}Selector of {_name(server)}"
    labels = (server["spec"].get(f"{prefix}Selector") or {}).get("matchLabels")
    if watching and labels:
        listed = ", ".join(f"{key}: {it}" for key, it in labels.items())
        cure = f"set the chart's {block}.labels to {{{listed}}}"
    return Check(kind, FAILED, "no Prometheus selects it", cure)


def _routed(cluster: Cluster, managers: list[Json], configs: list[Json]) -> Check:
    check, prefix, limited = "AlertmanagerConfig", "alertmanagerConfig", []
    for manager, config in ((manager, it) for manager in managers for it in configs):
        spec, namespace = manager["spec"], config["metadata"]["namespace"]
        is_beside = namespace == manager["metadata"]["namespace"]
        root = (spec.get("alertmanagerConfiguration") or {}).get("name")
        strategy = (spec.get("alertmanagerConfigMatcherStrategy") or {}).get("type")
        if is_beside and root == config["metadata"]["name"]:
            strategy = "None"
        elif not (_watches(cluster, manager, prefix, config) and _selects(manager, prefix, config)):
            continue
        if strategy == "None" or (strategy == _EXCEPT_OWN and is_beside):
            return Check(check, OK, f"{_name(config)} gets the alerts of every namespace")
        limited.append(namespace)
    manager = managers[0]
    if not limited:
        cure = f"see {prefix}Selector and {prefix}NamespaceSelector of {_name(manager)}"
        return Check(check, FAILED, f"no Alertmanager selects {_name(configs[0])}", cure)
    found = f"only alerts whose label namespace is {' or '.join(sorted(set(limited)))} are sent"
    cure = (
        f"put it into the namespace {manager['metadata']['namespace']}, and set "
        f"alertmanagerConfigMatcherStrategy.type of {_name(manager)} to {_EXCEPT_OWN}"
    )
    # A tenant may want just that. In Alertmanager's own namespace, it is meant for everybody.
    is_mistake = any(it["metadata"]["namespace"] in limited for it in managers)
    return Check(check, FAILED, found, cure) if is_mistake else Check(check, OK, found)


def _hosts(config: Json) -> Iterator[str]:
    for receiver in config["spec"].get("receivers") or ():
        for webhook in receiver.get("webhookConfigs") or ():
            yield webhook.get("url", "").partition("//")[2].partition(":")[0]


def _watches(cluster: Cluster, server: Json, prefix: str, body: Json) -> bool:
    """Without a selector for namespaces, a server reads only its own."""
    namespace = body["metadata"]["namespace"]
    if (selector := server["spec"].get(f"{prefix}NamespaceSelector")) is None:
        return bool(namespace == server["metadata"]["namespace"])
    return not selector or _matches(selector, cluster.get(f"/api/v1/namespaces/{namespace}"))


def _selects(server: Json, prefix: str, body: Json) -> bool:
    selector = server["spec"].get(f"{prefix}Selector")
    return selector is not None and _matches(selector, body)


def _matches(selector: Json, body: Json) -> bool:
    try:
        return LabelSelector.parse(selector).matches(body["metadata"].get("labels", {}))
    except SpecError:
        return False


def _name(body: Json) -> str:
    return f"{body['metadata']['namespace']}/{body['metadata']['name']}"


def _listed(cluster: Cluster, path: str) -> list[Json]:
    return list(cluster.get_if_visible(f"{_API}/{path}").get("items", ()))
