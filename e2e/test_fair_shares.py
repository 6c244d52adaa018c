"""A team that has only a role in its own namespace, with real RBAC and the chart's limits."""

import json
import os
import subprocess

import pytest

from e2e.cluster import chart
from e2e.cluster.commands import CommandError, wait_for
from e2e.sessions import Session, created, kubectl, run_app

pytestmark = [pytest.mark.slow, pytest.mark.alone]

TEAM, OTHER = "e2e-team", "e2e-neighbour"
"""The tests use them in turn, since the chart's values name them."""
SHARE = {"maxConcurrentSessions": 1, "maxStoredSize": "64Mi", "stores": ["default"], "webhooks": []}
VALUE = f"limits.perNamespace.{TEAM}"


def values():
    vault = chart.store() | {"url": f"{os.environ['E2E_STORE_URL']}/vault"}
    return {
        "aggregateRoles": True,
        "stores": {"default": chart.store(), "vault": vault},
        "webhooks": {"oncall": {"url": "http://127.0.0.1:1/"}},
        "limits": {
            "clusterScope": [OTHER],
            "maxConcurrentSessions": 2,
            "perNamespace": {TEAM: SHARE | {"presets": ["system", "processes", "calls"]}},
        },
    }


@pytest.fixture
def plugin(tmp_path):
    """Runs the plugin as a user who has, in TEAM, the ClusterRole that it is named after."""
    for name in (TEAM, OTHER):
        wait_for("the namespace", lambda it=name: kubectl("create", "namespace", it))
    for role in ("fleettrace-author", "fleettrace-viewer", "edit", "view"):
        kubectl(
            "create", "rolebinding", role, "-n", TEAM, f"--clusterrole={role}", f"--user={role}"
        )

    env = os.environ | {"FLEETTRACE_CACHE": str(tmp_path / "cache")}

    def printed(*arguments, user="fleettrace-author", where=TEAM, code=0):
        done = subprocess.run(
            ["kubectl", "fleettrace", *arguments, "-n", where, f"--as={user}"],
            env=env,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=200,
            check=False,
        )
        assert done.returncode == code, done.stdout + done.stderr
        return json.loads(done.stdout) if "-o=json" in arguments else done.stdout + done.stderr

    printed.env = env
    yield printed
    kubectl("delete", "namespace", TEAM, OTHER, "--wait=false")


def workloads():
    """One of each kind that `record` takes. None of them makes a pod."""
    labels = {"app": "none"}
    pod = {"containers": [{"name": "app", "image": "none"}], "nodeSelector": labels}
    template = {"metadata": {"labels": labels}, "spec": pod}
    apps = {"selector": {"matchLabels": labels}, "template": template}
    specs = dict.fromkeys(("Deployment", "StatefulSet", "ReplicaSet"), apps | {"replicas": 0})
    once = template | {"spec": pod | {"restartPolicy": "Never"}}
    specs |= {"DaemonSet": apps, "Job": {"suspend": True, "template": once}}
    for kind, spec in specs.items():
        version = "batch/v1" if kind == "Job" else "apps/v1"
        metadata = {"name": kind.lower(), "namespace": TEAM}
        yield {"apiVersion": version, "kind": kind, "metadata": metadata, "spec": spec}


def test_the_author_role_is_enough_in_its_namespace(plugin, nodes, tmp_path):
    with created(*workloads()):
        for kind in (it["metadata"]["name"] for it in workloads()):
            assert "created" in plugin("record", f"{kind}/{kind}", "--dry-run=server")
            words = "record", f"-n={TEAM}", "--as=fleettrace-author", f"{kind}/"
            offered = subprocess.check_output(["kubectl_complete-fleettrace", *words], text=True)
            assert f"{kind}/{kind}" in offered.split()
    run_app(TEAM, "app", nodes[0], "-c", "import time; time.sleep(600)", labels={"app": "a"})
    assert "Scope: Namespace" in plugin("record", "pod/app", "-d=2s", "--name=once")
    plugin("record", "pod/app", "--ring", "--name=ring", "--detach")
    Session(TEAM, "ring").reaches("Recording")
    plugin("snapshot", "ring")
    plugin("stop", "ring")
    viewer = {"user": "fleettrace-viewer"}
    plugin("attach", "ring", "--to=attached", **viewer)
    plugin("get", "once", "--to=got", **viewer)
    assert (tmp_path / "got").read_bytes() == Session(TEAM, "once").trace()
    assert "Scope: Namespace" in plugin("status", "once", **viewer)
    assert len(plugin("list", "-o=json", **viewer)["sessions"]) == 2
    pods = plugin("query", "once", "SELECT DISTINCT namespace FROM pods", "-o=csv", **viewer)
    assert f'"{TEAM}"' in pods
    command = "kubectl", "fleettrace", "open", "once", f"-n={TEAM}", "--as=fleettrace-viewer"
    with subprocess.Popen(
        [*command, "--no-browser"], stdout=-1, text=True, env=plugin.env
    ) as opened:
        link = opened.stdout.readline()
        opened.terminate()
    assert "http://127.0.0.1" in link
    Session(TEAM, "ring").reaches("Succeeded")
    said = plugin("doctor")
    assert f"scope: {TEAM} has Namespace" in said
    assert [it for it in (OTHER, "vault", "oncall") if it in said] == []
    ids = [it["id"] for it in plugin("traces", "-o=json", **viewer)["items"]]
    assert "forbidden" in plugin("delete", *ids, code=1, **viewer)
    plugin("delete", *ids)
    assert plugin("traces", "-o=json")["items"] == []


def test_all_that_is_another_namespaces_is_refused(plugin, nodes):
    theirs = Session(OTHER, "theirs", {"duration": "1s", "target": {"nodeNames": nodes[:1]}})
    (artifact,) = theirs.reaches("Succeeded")["artifacts"]
    trace = f"theirs@{artifact['sha256'][:12]}"
    for command in (["list"], ["traces"], ["get", "theirs"], ["delete", trace], ["record"]):
        assert "forbidden" in plugin(*command, where=OTHER, code=1)
    for command in ("get", "delete"):
        assert f"is stored for the namespace {TEAM}" in plugin(command, trace, code=1)
    path = f"{theirs.status['download']['path']}/artifacts/{artifact['sha256']}"
    with pytest.raises(CommandError, match="not its key"):
        kubectl("get", "--raw", path, "--as=fleettrace-author")
    for flags, value in (
        (["--ring", "--notify=oncall"], f"{VALUE}.webhooks (none)"),
        (["--store=vault"], f"{VALUE}.stores (default)"),
        (["--preset=network"], f"{VALUE}.presets"),
        (["--scope=Cluster"], "limits.clusterScope"),
    ):
        said = plugin("record", *flags, code=1)
        assert (value in said, OTHER in said) == (True, False), said

    for name in ("first", "second"):
        plugin("record", f"--node={nodes[0]}", "-d=10m", f"--name={name}", "--detach")
    second = Session(TEAM, "second")
    second.says(f"{VALUE}.maxConcurrentSessions is 1")
    Session(OTHER, "later", {"duration": "1s"}).reaches("Succeeded")
    assert second.status["phase"] == "Pending"
    forged = "--subresource=status", "--type=merge", '-p={"status": {"phase": "Starting"}}'
    with pytest.raises(CommandError, match="forbidden"):
        second.kubectl("patch", *forged, "--as=fleettrace-author")


def test_edit_records_and_view_only_reads(plugin):
    assert "created" in plugin("record", "--dry-run=server", user="edit")
    assert "forbidden" in plugin("record", "--dry-run=server", user="view", code=1)
    assert plugin("list", "-o=json", user="view") == {"sessions": []}
