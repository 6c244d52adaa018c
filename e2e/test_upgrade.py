"""Upgrading from each release, as its users do. See `make e2e-upgrade`."""

import functools
import hashlib
import json
import os

import pytest

from e2e.cluster import chart, images, volumes
from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import run, wait_for
from e2e.cluster.layout import ROOT
from e2e.releases import DEBIAN, FIRST_RELEASE, RELEASE
from e2e.sessions import LABEL, PICKED, kubectl, standing_agents
from tests.support import traces

pytestmark = [pytest.mark.upgrade, pytest.mark.own_chart, pytest.mark.timeout(1800)]


@pytest.fixture(scope="module")
def released(is_local, tmp_path_factory):
    """Gives a release's source tree, and its image, which is then on every node."""
    assert is_local, "only the local cluster can be given an image"

    @functools.cache
    def build(commit):
        tree = tmp_path_factory.mktemp(commit)
        # With the modes of a checkout's files, the layers that were built from one are used again.
        run("git", "-c", "tar.umask=022", "archive", f"--output={tree}.tar", commit, cwd=ROOT)
        run("tar", "--extract", f"--file={tree}.tar", f"--directory={tree}")
        images.load(image := images.build(tree, DEBIAN[commit]))
        return tree, image

    return build


@pytest.fixture
def install(released):
    """Installs a release with Helm 3 in place of this checkout's, and returns its image."""

    def remove():
        chart.uninstall()
        kubectl("delete", "pvc", "-n", NAMESPACE, "-l", "app.kubernetes.io/name=fleettrace")
        volumes.provide()

    def installed(commit, **values):
        tree, image = released(commit)
        kubectl("apply", "--server-side", "--force-conflicts", "-f", tree / "crds")
        helm_3("install", "fleettrace", tree / "helm", "--wait", image=image, **values)
        return image

    remove()
    yield installed
    remove()


def helm_3(*arguments, image, **values):
    repository, _, tag = image.rpartition(":")
    values["image"] = {"repository": repository, "tag": tag}
    run("helm3", *arguments, "-n", NAMESPACE, "--values=-", input=json.dumps(values))
    kubectl("rollout", "status", "deployments", "-n", NAMESPACE, "--timeout=4m")


def agents_with(image):
    agents = standing_agents().items()
    return sorted(
        node for node, it in agents if node and it["spec"]["containers"][0]["image"] == image
    )


def fetched(session, file, *flags):
    kubectl("fleettrace", "get", session.name, "-n", session.namespace, f"--to={file}", *flags)
    return file.read_bytes()


def analyzed_nodes(session):
    summary = kubectl("fleettrace", "analyze", session.name, "-n", session.namespace, "-o", "json")
    return sorted(it["name"] for it in json.loads(summary)["nodes"])


def test_the_bundled_store_keeps_its_traces_and_every_kind_of_session_is_finished(
    install, apply, nodes, tmp_path
):
    old_image, new_image = install(RELEASE, bundledStore={"size": "1Gi"}), os.environ["E2E_IMAGE"]
    file = tmp_path / "trace.pftrace"
    older = apply(target=PICKED, duration="1s")
    plain, several = (apply(target=PICKED, duration="1h", hosts=it) for it in (1, 2))
    ring = apply(target=PICKED, mode="Ring", triggers=[{"name": "unused"}], duration="1h")
    (artifact,) = older.reaches("Succeeded")["artifacts"]
    for session in (plain, several, ring):
        session.reaches("Recording")
    ring.patch(snapshotRequests=1)
    (snapshot,) = wait_for("a snapshot", lambda: ring.status["artifacts"])

    kubectl("fleettrace", "install", f"--image={new_image}")
    wait_for("the idle node's agent", lambda: agents_with(new_image) == nodes[2:])
    assert agents_with(old_image) == nodes[:2]
    assert hashlib.sha256(fetched(older, file)).hexdigest() == artifact["sha256"]
    assert hashlib.sha256(fetched(ring, file, "--snapshot=1")).hexdigest() == snapshot["sha256"]
    assert analyzed_nodes(older) == nodes[:2]

    ring.patch(snapshotRequests=2)
    wait_for("another snapshot", lambda: len(ring.status["artifacts"]) == 2)
    first_host = ring.status["hostPod"]
    kubectl("delete", "pod", "-n", NAMESPACE, first_host)
    wait_for("its successor", lambda: ring.status.get("hostPod", first_host) != first_host)
    ring.reaches("Recording")
    for session in (plain, several, ring):
        session.patch(stop=True)
    for session, files, problems in ((plain, 1, []), (several, 2, []), (ring, 4, ["HostReplaced"])):
        status = session.reaches("Succeeded")
        assert len(status["artifacts"]) == files
        assert [it["reason"] for it in status["nodes"]["problems"]] == problems
        assert sorted(traces.machine_names(fetched(session, file)).values()) == nodes[:2]
        assert analyzed_nodes(session) == nodes[:2]
    assert snapshot in ring.status["artifacts"]
    traces.assert_recorded(fetched(plain, file), nodes[:2])
    wait_for("the other agents", lambda: agents_with(new_image) == nodes)


@pytest.mark.parametrize(
    ("commit", "tls", "reuse"),
    [(RELEASE, True, "--reset-then-reuse-values"), (FIRST_RELEASE, False, "--reuse-values")],
)
def test_a_session_of_the_release_is_finished_and_its_agents_serve_until_replaced(
    install, apply, nodes, tmp_path, commit, tls, reuse
):
    old_image = install(commit, stores={"default": chart.store()}, tls={"enabled": tls})
    older = apply(target=PICKED, duration="1s")
    running = apply(target=PICKED, duration="1h")
    older.reaches("Succeeded")
    running.reaches("Recording")

    new_image = os.environ["E2E_IMAGE"]
    kubectl("apply", "--server-side", "--force-conflicts", "-f", ROOT / "crds")
    helm_3("upgrade", "fleettrace", ROOT / "helm", reuse, image=new_image)
    wait_for("the idle node's agent", lambda: agents_with(new_image) == nodes[2:])
    traces.assert_recorded(apply(duration="2s").trace(), nodes)
    kept = apply(mode="Ring", keep="1m", duration="3s")
    traces.assert_recorded(kept.trace(), nodes)
    scoped = apply(scope="Namespace", duration="2s")
    refused = [(it["node"], it["reason"]) for it in scoped.report()["problems"]]
    assert refused == [(it, "ScopeUnsupported") for it in nodes[:2]]
    assert [it["name"] for it in scoped.report()["nodes"] if it["packets"]] == nodes[2:]
    assert agents_with(old_image) == nodes[:2]
    kubectl("label", "node", nodes[2], f"{LABEL}=picked")
    try:
        running.says('"3/3"')
        running.patch(stop=True)
        traces.assert_recorded(running.trace(), nodes)
    finally:
        kubectl("label", "node", nodes[2], f"{LABEL}-")
    assert running.status["nodes"]["problems"] == []
    for session, recorded in ((running, nodes), (older, nodes[:2])):
        assert fetched(session, tmp_path / session.name) == session.trace()
        assert analyzed_nodes(session) == recorded
        assert (session.stored("summary.json") is None) == (commit == FIRST_RELEASE)
    wait_for("the other agents", lambda: agents_with(new_image) == nodes)
