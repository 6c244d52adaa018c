"""Which session an alert reaches, with the labels that kube-prometheus-stack gives its alerts."""

from types import SimpleNamespace

import pytest

from fleettrace.api.status import HostStatus, Status
from fleettrace.report import Progress
from fleettrace_common.control.client import ControlError
from fleettrace_common.control.firings import Firing
from fleettrace_operator.alerts import hosts
from fleettrace_operator.settings import Exporters
from tests.operator.test_alerts import RING, alerts_enabled, receiver  # noqa: F401 - a fixture
from tests.support.alerts import KUBELET, NODE_EXPORTER, STATE_METRICS, alert, post, target

CHECKOUT, SEARCH, GONE = (f"{it}-5d8f7c9b6-x2x4z" for it in ("checkout", "search", "gone"))
STATE = STATE_METRICS | {"instance": "10.244.0.9:8080"}
SHOP = {"namespace": "shop"}
EXPORTED = {"exported_namespace": "shop"}
FORGED = target("kube-state-metrics", "kube-state-metrics", "bank", pod="kube-state-metrics-0")
THE_POD = (f"shop/{CHECKOUT}", "a", "Slow shop/checkout")
THE_WORKLOAD = (None, None, "Slow shop/checkout")
THE_NAMESPACE = (None, None, "Slow shop")
THE_NODE = (None, "a", "Slow a")

CASES = {
    "an app's": (SHOP | {"pod": CHECKOUT}, THE_POD),
    "a namespace": (SHOP, THE_NAMESPACE),
    "a pod on another node": (SHOP | {"pod": "checkout-elsewhere"}, None),
    "a pending pod": (SHOP | {"pod": "waits"}, ("shop/waits", None, "Slow shop/waits")),
    "a namespace on another node": (SHOP | {"node": "b"}, None),
    "another namespace": ({"namespace": "bank", "pod": CHECKOUT, "node": "a"}, None),
    "a pod of no namespace": ({"pod": CHECKOUT, "node": "a"}, None),
    "a node alone": ({"node": "a"}, THE_NODE),
    "a node's name as instance": ({"instance": "a:9100", "job": "any"}, THE_NODE),
    "a node before an instance": ({"node": "b", "instance": "a"}, None),
    "nothing": ({}, None),
    "an app's own label deployment": (SHOP | {"deployment": "canary", "job": "a"}, THE_NAMESPACE),
    "KubePodCrashLooping": (STATE | SHOP | {"pod": CHECKOUT, "uid": "1"}, THE_POD),
    "KubePodNotReady": (SHOP | {"pod": CHECKOUT, "job": "kube-state-metrics"}, THE_POD),
    "KubeDeploymentReplicasMismatch": (STATE | SHOP | {"deployment": "checkout"}, THE_WORKLOAD),
    "KubeJobFailed": (
        STATE | SHOP | {"job_name": "checkout-1"},
        (None, None, "Slow shop/checkout-1"),
    ),
    "KubeQuotaExceeded": (STATE | SHOP | {"job": None, "resourcequota": "q"}, THE_NAMESPACE),
    "KubeNodePressure": (STATE | {"node": "a"}, THE_NODE),
    "KubeNodePressure elsewhere": (STATE | {"node": "b"}, None),
    "a pod without honorLabels": (STATE | EXPORTED | {"exported_pod": CHECKOUT}, THE_POD),
    "a workload without honorLabels": (STATE | EXPORTED | {"deployment": "checkout"}, THE_WORKLOAD),
    "the exporter's node as a label": (
        STATE | EXPORTED | {"deployment": "checkout", "node": "b"},
        THE_WORKLOAD,
    ),
    "another namespace without honorLabels": (STATE | {"exported_namespace": "bank"}, None),
    "a pod beside the exporter": (STATE | {"pod": "grafana-0", "node": "a"}, None),
    "the exporter's own pod": (STATE | {"uid": "1", "node": "a"}, None),
    "NodeSystemSaturation": (NODE_EXPORTER | {"instance": "10.0.0.1:9100"}, THE_NODE),
    "with IPv6": (NODE_EXPORTER | {"instance": "[fd00:0:0::1]:9100"}, THE_NODE),
    "with a name as instance": (NODE_EXPORTER | {"instance": "a"}, THE_NODE),
    "from a PodMonitor": (NODE_EXPORTER | {"instance": "10.0.0.1:9100", "service": None}, THE_NODE),
    "summed by instance": ({"instance": "10.0.0.1:9100"}, THE_NODE),
    "another node's address": (NODE_EXPORTER | {"instance": "10.0.0.2:9100"}, None),
    "a shared address": (NODE_EXPORTER | {"instance": "192.0.2.1:9100"}, None),
    "an unlisted job's address": ({"instance": "10.0.0.1:9100", "job": "etcd"}, None),
    "TargetDown": (NODE_EXPORTER | {"pod": None, "container": None}, None),
    "KubeletInstanceUnreachable": (KUBELET | {"node": "a"}, THE_NODE),
    "CPUThrottlingHigh": (KUBELET | SHOP | {"job": None, "pod": CHECKOUT}, THE_POD),
    "cAdvisor without honorLabels": (KUBELET | EXPORTED | {"job": None, "pod": CHECKOUT}, THE_POD),
    "cAdvisor about kube-system": (KUBELET | {"pod": "kubelet-helper-0", "node": "a"}, None),
    "a claim in kube-system": (KUBELET | {"persistentvolumeclaim": "c", "node": "a"}, None),
    "a tenant's exported_namespace": (FORGED | EXPORTED | {"exported_pod": CHECKOUT}, None),
    "a tenant's node": (FORGED | {"node": "a"}, None),
    "a tenant's instance": (FORGED | {"instance": "10.0.0.1:9100"}, None),
    "an unlisted job": (STATE | EXPORTED | {"job": "pushgateway"}, None),
    "Watchdog": (SHOP | {"alertname": "Watchdog"}, None),
    "InfoInhibitor": (SHOP | {"alertname": "InfoInhibitor"}, None),
}
"""An alert's labels, and the pod, node and subject of its firing, with a podSelector or without."""
ONLY_WITHOUT_SELECTOR = {
    "another pod": (SHOP | {"pod": SEARCH}, (f"shop/{SEARCH}", "a", "Slow shop/search")),
    "a pod that is gone": (SHOP | {"pod": GONE}, (f"shop/{GONE}", None, "Slow shop/gone")),
    "another workload": (STATE | SHOP | {"statefulset": "db"}, (None, None, "Slow shop/db")),
}


@pytest.fixture
def shop(cluster):
    def put_pod(name, app, node, kind=None, owner=None):
        pod = cluster.put_pod(name, node)
        pod["metadata"]["labels"] = {"app": app, "pod-template-hash": "5d8f7c9b6"}
        if owner:
            pod["metadata"]["ownerReferences"] = [{"kind": kind, "name": owner, "controller": True}]
        cluster.api.put("pods", pod)

    for number, name in enumerate("ab", 1):
        listed = [{"address": it} for it in (f"10.0.0.{number}", f"fd00::{number}", "192.0.2.1")]
        cluster.api.put("nodes", {"metadata": {"name": name}, "status": {"addresses": listed}})
    put_pod(CHECKOUT, "checkout", "a", "ReplicaSet", "checkout-5d8f7c9b6")
    put_pod(SEARCH, "search", "a", "ReplicaSet", "search-5d8f7c9b6")
    put_pod("checkout-1-x2x4z", "checkout", "a", "Job", "checkout-1")
    put_pod("checkout-elsewhere", "checkout", "b")
    put_pod("waits", "checkout", None)
    return cluster


async def fired_by(shop, cases, **target):
    """The firing of each case's alert, in a session that records the node a."""
    ring = RING | {"triggers": [{"name": "any", "type": "Alert", "alert": {}}]}
    alerts = (alert(case=name, **{"namespace": None} | it) for name, (it, _) in cases.items())
    async with receiver(shop) as address:
        await shop.record(target={"nodeNames": ["a"], **target}, **ring)
        assert (await post(address, *alerts))[0] == 200
    bodies = {it["alert"]["labels"]["case"]: it for it in shop.firing_bodies}
    return {name: (it["pod"], it["node"], it["subject"]) for name, it in bodies.items()}


@pytest.mark.parametrize("has_selector", [True, False])
async def test_what_each_alert_fires(shop, has_selector):
    selector = {"podSelector": {"matchLabels": {"app": "checkout"}}} if has_selector else {}
    found = await fired_by(shop, CASES | ONLY_WITHOUT_SELECTOR, **selector)
    wanted = CASES if has_selector else CASES | ONLY_WITHOUT_SELECTOR
    assert found == {name: it for name, (_, it) in wanted.items() if it}


async def test_the_chart_decides_which_exporters_are_believed(shop):
    shop.settings.alert_exporters = Exporters(jobs=["kube-state-metrics"], namespaces=["bank"])
    names = "a tenant's exported_namespace", "a pod without honorLabels", "NodeSystemSaturation"
    assert await fired_by(shop, {it: CASES[it] for it in names}) == {names[0]: THE_POD}


def host_pod(number, *nodes, deleting=False):
    job = SimpleNamespace(host_number=number, nodes=nodes)
    return SimpleNamespace(job=job, deleting=deleting, reachable_at=f"host-{number}")


@pytest.mark.parametrize(
    ("phase", "first", "for_its_nodes"),
    [
        ("Recording", [], "wait"),
        ("Recording", [host_pod(1, "a", deleting=True)], "wait"),
        ("Starting", [], "wait"),
        ("Starting", [host_pod(1, "a")], "wait"),
        ("Failed", [], []),
        ("Uploading", [host_pod(1, "a")], []),
    ],
)
def test_only_the_alerts_about_its_nodes_wait_for_one_of_several_hosts(phase, first, for_its_nodes):
    def addresses(node):
        try:
            return hosts.addresses(status, [*first, host_pod(2, "m")], node)
        except ControlError:
            return "wait"

    shares = [
        HostStatus(number=1, first_node="", nodes=1, phase=phase),
        HostStatus(number=2, first_node="m", nodes=1, phase="Recording"),
    ]
    status = Status(phase="Recording", hosts=shares)
    assert [addresses(it) for it in ("a", "b")] == [for_its_nodes] * 2
    assert [addresses(it) for it in ("m", "z", "")] == [["host-2"], [], ["host-2"]]


async def test_the_first_host_fires_for_anothers_node_only_while_that_one_records():
    async def progress(host, _):
        return said[host]

    async def fire(host, **_):
        fired.append(host)

    async def offer():
        caller = hosts.Caller(SimpleNamespace(progress=progress, fire=fire), "uid")
        await caller.fire(addresses, Firing(name="any", id="", cause="", node="m"))

    shares = [
        HostStatus(number=n, first_node=it, nodes=1, phase="Recording")
        for n, it in enumerate(("", "m"), 1)
    ]
    status, fired = Status(phase="Recording", hosts=shares), []
    addresses = hosts.addresses(status, [host_pod(2, "m"), host_pod(1, "a")], "m")
    said = {"host-2": Progress(phase="Recording")}
    await offer()
    said = {"host-2": Progress(phase="Uploading", end_reason="Terminated")}
    with pytest.raises(ControlError, match="host-2 has stopped recording"):
        await offer()
    assert fired == ["host-1"]
