"""`kubectl fleettrace install`, from a cluster that has nothing of fleettrace."""

import json
import os
import re
import shutil
import subprocess
import time

import pytest

from e2e.cluster import chart, volumes
from e2e.cluster.chart import NAMESPACE
from e2e.cluster.layout import ROOT
from e2e.sessions import PICKED, get, kubectl, standing_agents
from tests.support import traces

pytestmark = [pytest.mark.own_chart, pytest.mark.timeout(1200)]


@pytest.fixture
def empty_cluster(is_local):
    """The namespace stays, because it has the bucket's keys, but it loses its label."""
    if not is_local:
        pytest.skip("it removes the CRD, and with it every session")
    chart.uninstall()
    kubectl("delete", "pvc", "-n", NAMESPACE, "-l", "app.kubernetes.io/name=fleettrace")
    volumes.provide()
    kubectl("delete", "crd", "tracesessions.fleettrace.dev", "--ignore-not-found")
    kubectl("label", "namespace", NAMESPACE, "pod-security.kubernetes.io/enforce-")
    yield
    chart.uninstall("--no-hooks")  # A hook may have an image that is missing.
    kubectl("delete", "pvc", "-n", NAMESPACE, "-l", "app.kubernetes.io/name=fleettrace")
    volumes.provide()


def install(*flags, values=None, code=0):
    command = ["kubectl", "fleettrace", "install", *flags, "--values=-"]
    done = subprocess.run(
        command, input=json.dumps(values or {}), capture_output=True, text=True, check=False
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done


@pytest.mark.parametrize("helm", ["helm3", "helm"])
@pytest.mark.slow
def test_it_installs_and_then_upgrades_while_a_session_records(
    empty_cluster, apply, namespace, nodes, helm, monkeypatch, tmp_path
):
    (tmp_path / "helm").symlink_to(shutil.which(helm))
    with monkeypatch.context() as patched:
        patched.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
        image = f"--image={os.environ['E2E_IMAGE']}"
        done = install(image, values={"stores": {"default": chart.store()}})
        assert "ok      store default" in done.stdout
        labels = get("namespace", NAMESPACE)["metadata"]["labels"]
        assert labels["pod-security.kubernetes.io/enforce"] == "privileged"
        running = apply(target=PICKED, duration="1h")
        running.reaches("Recording")
        done = install("--set-string=agents.podLabels.upgraded=yes")
        assert "ok      store default" in done.stdout
        assert f"2 of 3 nodes, until the recording of {namespace}/{running.name}" in done.stderr
        assert "upgraded" in standing_agents()[nodes[2]]["metadata"]["labels"]
    running.patch(stop=True)
    traces.assert_recorded(running.trace(), nodes[:2])
    (listed,) = json.loads(kubectl("fleettrace", "list", "-n", namespace, "-o=json"))["sessions"]
    assert (listed["name"], listed["nodes"]) == (running.name, "2/2")


@pytest.mark.slow
def test_an_upgrade_to_a_missing_image_fails_although_the_old_operator_runs(empty_cluster):
    values = {"stores": {"default": chart.store()}, "agents": {"enabled": False}}
    values["image"] = {"pullPolicy": "Never"}
    install(f"--image={os.environ['E2E_IMAGE']}", values=values)
    done = install("--image=localhost/fleettrace:missing", code=1)
    assert "gave up waiting for deployment/fleettrace-operator" in done.stderr
    assert "ErrImageNeverPull" in done.stderr


@pytest.mark.slow
def test_a_claim_that_stays_pending_is_named_long_before_the_timeout(empty_cluster):
    began = time.monotonic()
    flags = f"--image={os.environ['E2E_IMAGE']}", "--timeout=15m", "--skip-preflight"
    done = install(*flags, values={"bundledStore": {"storageClass": "missing"}}, code=1)
    assert time.monotonic() - began < 300
    assert "ok      operator" in done.stdout
    assert "StorageClass" in done.stdout


def test_the_readmes_quick_start_prints_a_finding(empty_cluster, tmp_path):
    """The cluster has the image and the plugin already, and no browser."""
    block = re.search(r"```sh\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    lines = [it for it in block.splitlines() if it.startswith("kubectl") and " open " not in it]
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    try:
        output = subprocess.check_output(
            ["bash", "-e", "-o", "pipefail", "-c", "\n".join(lines)],
            cwd=tmp_path,
            env=os.environ | {"IMAGE": os.environ["E2E_IMAGE"]},
            stderr=subprocess.STDOUT,
            text=True,
        )
    finally:
        kubectl("delete", "deploy/slow-app", "--ignore-not-found")
    assert re.search(r"default/slow-app-\S+ was throttled", output), output
    assert "CreateContainerConfigError" not in output
