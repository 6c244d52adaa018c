"""What the operator tells the hosts and the nodes of a session with scope: Namespace."""

from datetime import UTC, datetime

import pytest

from fleettrace.api.base import SpecError
from fleettrace_common.plan.job import Policy
from fleettrace_common.plan.limits import Limits
from fleettrace_operator.alerts.payload import PostedAlert
from fleettrace_operator.alerts.subject import Subject
from fleettrace_operator.session.while_recording import k8s_triggers, late_peers
from fleettrace_operator.session.while_recording.k8s_event_entries import Translator
from fleettrace_operator.state.host import HostPod
from tests.operator.test_following import SPEC, Shop
from tests.operator.test_k8s_events import event, pod
from tests.support.clients import until
from tests.support.jobs import POLICY, plan

NOW = datetime(2030, 1, 1, tzinfo=UTC)
SCOPED = {"scope": "Namespace"}


def narrowed(*namespaces, **more):
    return Policy(stores=POLICY.stores, limits=Limits(cluster_scope=list(namespaces)), **more)


@pytest.mark.parametrize(
    ("spec", "allowed", "scope"),
    [
        ({}, ["*"], "Cluster"),
        (SCOPED, ["*"], "Namespace"),
        ({}, ["ops", "shop"], "Cluster"),
        ({}, ["ops"], "Namespace"),
        ({}, [], "Namespace"),
    ],
)
def test_the_default_is_the_widest_scope_that_the_namespace_may_have(spec, allowed, scope):
    assert plan(spec, policy=narrowed(*allowed)).scope == scope


def ftrace(**config):
    return {"dataSources": [{"name": "linux.ftrace", "config": {"ftraceConfig": config}}]}


@pytest.mark.parametrize(
    ("spec", "said"),
    [
        ({"scope": "Cluster"}, "spec.scope: shop is not among the chart's limits.clusterScope"),
        (ftrace(ftraceEvents=["sched/sched_process_exec"]), "event sched/sched_process_exec is"),
        (ftrace(ftraceEvents=["sched/*"]), r"spec.dataSources: .* event sched/\* is not a preset"),
        (ftrace(syscallEvents=["sys_openat"]), "syscall_events shows every pod's"),
        ({"dataSources": [{"name": "acme"}]}, "does not know what the data source acme records"),
        ({"traceConfig": 'data_sources {config {name: "acme"}}'}, "spec.traceConfig: with scope"),
        ({"dataSources": [{"name": "k8s.calls"}] * 2}, "a node records k8s.calls only once"),
        ({"target": {"nodeNames": ["a", "vm"]}}, "vm cannot be recorded, as it is outside"),
    ],
)
def test_what_cannot_be_scoped_is_refused_with_the_reason(spec, said):
    with pytest.raises(SpecError, match=said):
        plan(spec, policy=narrowed("ops", external_machines=["vm"]))
    plan(spec, policy=narrowed("shop", external_machines=["vm"]))


@pytest.mark.parametrize("is_scoped", [True, False])
def test_a_nodes_events_and_conditions_and_a_preemption_lose_their_texts(is_scoped):
    translator, said = Translator({"a"}, is_scoped=is_scoped), {"message": "about secret"}
    condition = {"type": "KernelDeadlock", "status": "True"} | said
    entries = [
        *translator.of_pod(pod("a"), NOW),
        *translator.of_event(event("SystemOOM", NOW, "Node", "a") | said, NOW),
        *translator.of_event(event("secret", NOW, "Node", "a"), NOW),
        *translator.of_event(event("Preempted", NOW) | said, NOW),
        *translator.of_event(event("Unhealthy", NOW) | {"message": "its own"}, NOW),
        *translator.of_node(
            {"metadata": {"name": "a", "uid": "1"}, "status": {"conditions": [condition]}}, NOW
        ),
    ]
    text = "".join(it.model_dump_json() for it in entries)
    assert text.count("secret") == (0 if is_scoped else 5)
    assert all(it in text for it in ("SystemOOM", "Preempted", "its own", "KernelDeadlock"))


def test_a_nodes_event_fires_a_trigger_without_its_message():
    spec = {"mode": "Ring", "triggers": [{"name": "t", "type": "Event", "reasons": ["SystemOOM"]}]}
    body = event("SystemOOM", NOW.isoformat(), "Node", "a") | {"message": "victim: secret"}
    causes = [next(k8s_triggers.of_event(plan(spec | it), NOW, body)).cause for it in (SCOPED, {})]
    assert causes == ["SystemOOM: Node a", "SystemOOM: Node a: victim: secret"]


def test_an_alert_keeps_only_what_it_is_about():
    labels = {"alertname": "Slow", "severity": "page", "namespace": "secret", "pod": "secret-1"}
    alert = PostedAlert(status="firing", labels=labels, annotations={"summary": "x"}, starts_at=NOW)
    of_node = alert.firing("t", Subject(node="a"), is_scoped=True).alert
    assert (of_node.labels, of_node.summary) == ({"node": "a", "severity": "page"}, None)
    own = alert.firing("t", Subject("shop", "api-1"), is_scoped=True).alert
    assert own.labels == {"namespace": "shop", "pod": "api-1", "severity": "page"}
    assert (own.name, own.summary) == ("Slow", "x")


def put_foreign_pod(cluster, node, address="10.0.0.9"):
    status = {"phase": "Running", "podIP": address, "podIPs": [{"ip": address}]}
    metadata = {"name": "secret", "namespace": "bank"}
    body = {"metadata": metadata, "spec": {"nodeName": node}, "status": status}
    return cluster.api.put("pods", body)["metadata"]["uid"]


@pytest.mark.usefixtures("operator")
@pytest.mark.parametrize("has_pod", [True, False])
async def test_without_a_selector_only_the_namespaces_apps_are_recorded_also_later_ones(
    cluster, has_pod
):
    put_foreign_pod(cluster, "a")
    uids = [cluster.put_pod("first")["metadata"]["uid"]] if has_pod else []
    await cluster.record(**SCOPED)
    job = HostPod.read(cluster.host_pod()).job
    assert (job.nodes, job.pods) == (["a", "b"], {"a": uids} if has_pod else {})
    later = cluster.put_pod("later", "b")["metadata"]["uid"]
    await until(lambda: [later] in cluster.route_pods)
    assert None not in cluster.route_pods
    assert {uid for it in cluster.route_pods for uid in it} == {*uids, later}


@pytest.mark.usefixtures("operator")
async def test_a_peer_of_another_namespace_is_neither_named_nor_followed(cluster, monkeypatch):
    monkeypatch.setattr(late_peers, "_LONGEST_PAUSE", 0.2)
    shop = Shop(cluster)
    await until(lambda: len(cluster.routes) >= 40)
    shop.service("db", "10.96.0.2", [5])
    put_foreign_pod(cluster, "n9")
    service = {"metadata": {"name": "secret", "namespace": "bank"}}
    cluster.api.put("services", service | {"spec": {"clusterIPs": ["10.96.0.3"]}})
    for address in ("10.0.0.9", "10.96.0.3", "10.96.0.2"):
        shop.connect(1, address)
    await cluster.record(**SPEC | SCOPED)
    await until(lambda: len(cluster.track("Peers", "10.96.0.2")) > 1)
    assert {it.track[1] for it in cluster.entries if it.track[0] == "Peers"} == {"10.96.0.2"}
    assert shop.nodes() == [1, 5]


def test_there_is_no_scope_without_a_cluster():
    with pytest.raises(SpecError, match=r"spec\.scope: there are no namespaces without"):
        plan(SCOPED, policy=narrowed("*", has_cluster=False))
