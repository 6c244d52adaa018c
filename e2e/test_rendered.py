"""Installing, upgrading and removing the chart with `helm template` and kubectl alone."""

import json
import os

import pytest

from e2e.cluster import chart, volumes
from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import run, wait_for
from e2e.cluster.layout import ROOT
from e2e.sessions import PICKED, get, kubectl
from tests.support import traces

pytestmark = [pytest.mark.slow, pytest.mark.own_chart, pytest.mark.timeout(1200)]

OWN = "-n", NAMESPACE
OURS = "app.kubernetes.io/name=fleettrace"
REMOVED = f"{OURS},!fleettrace.dev/keep"


def rendered(*flags):
    repository, _, tag = os.environ["E2E_IMAGE"].rpartition(":")
    version = json.loads(kubectl("version", "-o=json"))["serverVersion"]["gitVersion"]
    return run(
        *("helm", "template", "fleettrace", ROOT / "helm", *OWN, "--include-crds"),
        f"--kube-version={version}",
        f"--set-string=image.repository={repository},image.tag={tag}",
        *("--set=alerts.enabled=true,bundledStore.size=1Gi", *flags),
    )


def roll_out(manifests):
    kubectl("apply", "-f", "-", input=manifests)
    kubectl("rollout", "status", "deployments,statefulsets", *OWN, "--timeout=4m")


def secrets():
    return {it["metadata"]["name"]: it["data"] for it in get("secrets", *OWN)["items"]}


@pytest.fixture
def no_release(is_local):
    if not is_local:
        pytest.skip("it deletes the bundled store's claim")
    chart.uninstall()
    yield
    kinds = "all,cm,sa,pvc,netpol,roles,rolebindings,clusterroles,clusterrolebindings"
    kubectl("delete", kinds, *OWN, "-l", OURS)
    volumes.provide()


def test_a_flight_recorder_runs_on_through_upgrades_and_is_stored_at_the_removal(
    no_release, apply, nodes, tmp_path
):
    roll_out(rendered())
    recorder = apply(target=PICKED, mode="Ring", triggers=[{"name": "unused"}], duration="1h")
    recorder.reaches("Recording")
    host, made = recorder.host_pod()["metadata"]["uid"], secrets()
    kubectl("diff", "-f", "-", input=rendered())  # It fails if applying would change anything.

    upgrade = "--set-string=common.podLabels.upgraded=yes"
    roll_out(upgraded := rendered(upgrade))
    assert get("jobs", *OWN)["items"] == []
    roll_out(rendered(upgrade, "--api-versions=batch/v1/Job"))  # Now the hook is applied too.
    kubectl("wait", *OWN, "job/fleettrace-drain", "--for=condition=Complete", "--timeout=3m")
    assert "ends no recording" in kubectl("logs", *OWN, "job/fleettrace-drain")
    kubectl("delete", *OWN, "job/fleettrace-drain")

    recorder.patch(snapshotRequests=1)
    wait_for("a snapshot", lambda: recorder.status["artifacts"])
    file = tmp_path / "snapshot.pftrace"
    where = recorder.name, "-n", recorder.namespace
    kubectl("fleettrace", "get", *where, "--snapshot=1", f"--to={file}")
    assert sorted(traces.machine_names(file.read_bytes()).values()) == nodes[:2]
    assert (recorder.status["phase"], recorder.status["nodes"]["problems"]) == ("Recording", [])
    assert (recorder.host_pod()["metadata"]["uid"], secrets()) == (host, made)

    kubectl("exec", *OWN, "deploy/fleettrace-operator", "--", "fleettrace", "operator", "--drain")
    kubectl("delete", "-f", "-", "-l", REMOVED, input=upgraded)
    assert recorder.status["phase"] == "Succeeded"
    wait_for("its pods to go", lambda: not get("pods", *OWN)["items"])
    wait_for("its Secrets to go", lambda: secrets().keys() <= {chart.SECRET})
    assert "deletionTimestamp" not in get("pvc", "fleettrace-store", *OWN)["metadata"]
