"""Which spans a session gets, and under which pod."""

import pytest

from fleettrace_common.control.span_routes import KnownPod, SpanRoute
from fleettrace_otlp.placement import Directory, NoPlace, own_address

WEB = KnownPod(uid="1", namespace="shop", name="web-7d9f8-x2k4q", node="a", addresses=["10.0.0.1"])
DB = KnownPod(uid="2", namespace="shop", name="db-0", node="a", addresses=["10.0.0.2", "fd00::2"])
OTHER, UNKNOWN = NoPlace
SDK, COLLECTOR = "OTel-OTLP-Exporter-Java/1.50.0", "OpenTelemetry Collector/0.140.0 (linux/amd64)"


def placed(whole_nodes, attributes, sender=None):
    route = SpanRoute(
        id="s", address="", ttl_seconds=1, pods=[WEB, DB], nodes=["a"], whole_nodes=whole_nodes
    )
    names = {f"k8s.{key.replace('_', '.')}": it for key, it in attributes.items() if key != "host"}
    names |= {"host.name": attributes["host"]} if "host" in attributes else {}
    place = Directory(route).place(names, own_address(*sender) if sender else None)
    return place if isinstance(place, NoPlace) else (place.node, place.pod)


@pytest.mark.parametrize("whole_nodes", [False, True])
@pytest.mark.parametrize(
    ("attributes", "sender", "expected"),
    [
        ({"pod_uid": "2"}, None, DB),
        ({"pod_name": "db-0", "namespace_name": "shop"}, None, DB),
        ({"pod_name": WEB.name}, None, WEB),
        ({"pod_ip": "fd00::2"}, None, DB),
        ({"host": WEB.name}, ("10.0.0.2", COLLECTOR), WEB),
        ({}, ("::ffff:10.0.0.2", SDK), DB),
        ({"pod_ip": "127.0.0.6", "host": WEB.name}, None, WEB),
        ({"pod_ip": "::6", "host": WEB.name}, ("127.0.0.6", SDK), WEB),
        ({}, ("127.0.0.6", SDK), UNKNOWN),
        ({"pod_uid": "1"}, ("10.0.0.2", SDK), WEB),
        ({"pod_uid": "9", "pod_name": "db-0", "namespace_name": "shop"}, None, OTHER),
        ({"pod_name": "db-0", "namespace_name": "bank"}, None, OTHER),
        ({"pod_name": "db-0", "namespace_name": "shop", "node_name": "b"}, None, OTHER),
        ({}, ("10.0.0.9", SDK), OTHER),
        ({"node_name": "b"}, None, OTHER),
        ({"pod_name": "db-0"}, None, UNKNOWN),  # Any namespace may have a pod of this name.
        ({"host": "db-0"}, None, UNKNOWN),
        ({}, ("10.0.0.2", COLLECTOR), UNKNOWN),
    ],
)
def test_a_pod_is_found_by_what_identifies_it(whole_nodes, attributes, sender, expected):
    wanted = expected if isinstance(expected, NoPlace) else (expected.node, expected.name)
    assert placed(whole_nodes, attributes, sender) == wanted


def test_a_node_is_enough_only_for_a_session_that_selects_no_pods():
    unlisted = {"node_name": "a", "pod_name": "new", "namespace_name": "bank"}
    assert [placed(it, unlisted) for it in (True, False)] == [("a", "new"), OTHER]
    assert [placed(it, {"node_name": "a"}) for it in (True, False)] == [("a", ""), UNKNOWN]


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"k8s.pod.name": WEB.name, "k8s.namespace.name": "shop"}, WEB.name),
        ({"k8s.pod.ip": "10.0.0.1"}, WEB.name),
        ({"k8s.pod.name": WEB.name}, OTHER),
        ({"host.name": WEB.name}, OTHER),
        ({"k8s.pod.ip": "10.0.0.1", "k8s.namespace.name": "bank"}, OTHER),
    ],
)
def test_with_a_scope_a_name_or_an_address_that_may_be_anothers_does_not_do(attributes, expected):
    route = SpanRoute(
        id="s", address="", ttl_seconds=1, pods=[WEB], whole_nodes=False, is_scoped=True
    )
    place = Directory(route).place(attributes, None)
    assert getattr(place, "pod", place) == expected
