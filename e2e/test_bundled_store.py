"""A release that names no store, and so runs its own on a volume claim."""

import base64
import json

import pytest

from e2e.cluster import chart, volumes
from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import CommandError, run, wait_for
from e2e.sessions import PICKED, created, doctor_failures, get, kubectl, operators, run_app
from tests.support import traces

STORE = "fleettrace-store"
POD = f"{STORE}-0"
OWN = ("-n", NAMESPACE)
UNSET_DEFAULT = "storageclass.kubernetes.io/is-default-class-"

FILL = """
import json, os, sys
from fleettrace_common.plan.job import Store
from fleettrace_common.stores import clients
store = Store.model_validate(json.load(open("/etc/fleettrace/settings.json"))["stores"]["default"])
store.credentials = {"aws_access_key_id": "fleettrace", "aws_secret_access_key": sys.stdin.read()}
client, content = clients.connect(store), os.urandom(4 << 20)
try:
    for number in range(300):
        client.put(f"filler/{number}", content)
except clients.FAULTS:
    print(number * 4)
"""
CONNECT = """
import socket, sys
for port in sys.argv[2:]:
    with socket.socket() as it:
        it.settimeout(1)
        if not it.connect_ex((sys.argv[1], int(port))):
            print(port)
"""


def values(**bundled_store):
    return {"stores": {}, "bundledStore": {"size": "1Gi"} | bundled_store}


def downloaded(session, directory):
    file = directory / f"{session.name}.pftrace"
    kubectl("fleettrace", "get", session.name, "-n", session.namespace, f"--to={file}")
    return file.read_bytes()


def recorded(apply):
    session = apply(target=PICKED, duration="1s")
    session.reaches("Succeeded")
    return session


def secret_key():
    return base64.b64decode(get("secret", STORE, *OWN)["data"]["AWS_SECRET_ACCESS_KEY"]).decode()


def wait_until_ready():
    wait_for("the store", lambda: kubectl("wait", *OWN, f"pod/{POD}", "--for=condition=Ready"))


def in_operator(program, *arguments, **options):
    pod = operators()[0]["metadata"]["name"]
    return kubectl("exec", "-i", *OWN, pod, "--", "python", "-c", program, *arguments, **options)


def used_mib():
    return int(kubectl("exec", *OWN, POD, "--", "du", "-sm", "/data").split()[0])


@pytest.fixture
def install():
    """Upgrades to these values of bundledStore."""
    return lambda wait=True, **changes: chart.install(wait=wait, **values(**changes))


@pytest.fixture
def without_claim(harm, install):
    """The release is removed, and so is its claim."""

    def remove():
        chart.uninstall()
        kubectl("delete", "pvc", STORE, *OWN, "--ignore-not-found")
        volumes.provide()

    remove()
    yield
    remove()


def test_a_release_with_no_store_records_and_gives_the_trace_back(apply, nodes, tmp_path):
    session = recorded(apply)
    traces.assert_recorded(downloaded(session, tmp_path), nodes[:2])
    assert "deletes each trace after 168h" in run("helm", "get", "notes", "fleettrace", *OWN)


def test_a_pod_answers_from_it_and_a_trace_is_deleted_from_it(apply, namespace):
    def plugin(*arguments):
        return kubectl("fleettrace", *arguments, "-n", namespace)

    session = recorded(apply)
    (trace,) = json.loads(plugin("traces", "-o=json"))["items"]
    head = {"apiVersion": "fleettrace.dev/v1alpha1", "kind": "TraceQuestion"}
    spec = {"ask": "Tables", "trace": trace["id"]}
    with created(head | {"metadata": {"name": "q", "namespace": namespace}, "spec": spec}):
        answered = "--for=jsonpath={.status.phase}=Succeeded", "--timeout=2m"
        kubectl("wait", "tracequestion/q", "-n", namespace, *answered)
    plugin("delete", trace["id"])
    assert json.loads(plugin("traces", "-o=json"))["items"] == []
    with pytest.raises(CommandError, match="was deleted"):
        plugin("get", session.name)


def test_only_the_operator_and_hosts_reach_it_and_only_its_s3_port(namespace, nodes):
    address = get("pod", POD, *OWN)["status"]["podIP"]
    ports = ["8333", "18333", "9333", "19333", "8888", "18888", "8080", "18080"]
    assert in_operator(CONNECT, address, *ports, input="").split() == ["8333"]
    run_app(namespace, "other", nodes[0], "-c", "import time; time.sleep(300)")
    command = ("exec", "-n", namespace, "other", "--", "python", "-c", CONNECT, address, *ports)
    assert kubectl(*command) == ""


@pytest.mark.slow
@pytest.mark.alone
def test_traces_outlive_a_restart_an_upgrade_new_keys_and_an_uninstall(apply, install, tmp_path):
    session = recorded(apply)
    trace, key = downloaded(session, tmp_path), secret_key()

    install(expiry="200h", podLabels={"restarted": "yes"})
    assert get("pod", POD, *OWN)["metadata"]["labels"]["restarted"] == "yes"
    assert secret_key() == key
    assert downloaded(session, tmp_path) == trace

    before = get("pod", POD, *OWN)["metadata"]["uid"]
    kubectl("delete", "secret", STORE, *OWN)
    wait_for("a new pod", lambda: get("pod", POD, *OWN)["metadata"]["uid"] != before)
    wait_until_ready()
    assert secret_key() != key
    assert downloaded(session, tmp_path) == trace

    chart.uninstall()
    install()
    assert downloaded(session, tmp_path) == trace


@pytest.mark.slow
@pytest.mark.alone
def test_a_release_that_moves_to_its_own_store_can_keep_reading(apply, install, tmp_path):
    old = recorded(apply)
    trace = downloaded(old, tmp_path)
    chart.install()
    with pytest.raises(CommandError, match=r"no longer runs; .* bundledStore\.enabled=true"):
        downloaded(old, tmp_path)
    chart.install(bundledStore={"enabled": True, "size": "1Gi"})
    assert downloaded(old, tmp_path) == trace
    new = recorded(apply)
    assert downloaded(new, tmp_path) == new.trace()


@pytest.mark.slow
@pytest.mark.own_chart
def test_a_full_store_is_named_and_a_shorter_expiry_makes_room(
    apply, without_claim, install, namespace, tmp_path
):
    install()
    old = recorded(apply)
    assert 650 < int(in_operator(FILL, input=secret_key())) < 900
    waiting = apply(target=PICKED, duration="1s")
    waiting.says("StoreFull")
    assert "shorten bundledStore.expiry (now 168h)" in waiting.status["message"]
    (failure,) = doctor_failures(namespace).values()
    assert "volume is too full" in failure["found"]

    install(expiry="20s")
    wait_for("the room", lambda: used_mib() < 50, 180)
    waiting.reaches("Succeeded")
    with pytest.raises(CommandError, match=r"has expired: .* traces expire after 20s"):
        downloaded(old, tmp_path)


@pytest.mark.slow
@pytest.mark.own_chart
def test_a_missing_storage_class_is_named_and_can_be_supplied(
    apply, without_claim, install, namespace
):
    kubectl("annotate", "storageclass", volumes.CLASS, UNSET_DEFAULT)
    install(wait=False)
    session = apply(target=PICKED, duration="1s")
    assert "the cluster has no default StorageClass" in session.reaches("Failed")["message"]
    assert session.condition("Failed")["reason"] == "StoreHasNoVolume"
    assert "no default StorageClass" in doctor_failures(namespace)["bundled store"]["found"]

    install(storageClass=volumes.CLASS, size="2Gi")
    checks = json.loads(kubectl("fleettrace", "doctor", "-n", namespace, "-o", "json"))["checks"]
    assert "traces expire after 168h" in checks[-1]["found"]

    with pytest.raises(CommandError, match="has the class local, which cannot change"):
        install(storageClass="other")
    install(storageClass=volumes.CLASS, size="2Gi")  # Only now can the claim grow.
    chart.uninstall()
    install()
    claim = get("pvc", STORE, *OWN)["spec"]
    assert claim["storageClassName"] == volumes.CLASS
    assert claim["resources"]["requests"]["storage"] == "2Gi"
