"""Upgrading from the last release, as its users do. See `make e2e-upgrade`."""

import json
import os
import sys

import pytest

from e2e.cluster import chart, images
from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import run, wait_for
from e2e.cluster.layout import ROOT
from e2e.sessions import LABEL, PICKED, kubectl, standing_agents
from tests.support import traces

pytestmark = [pytest.mark.upgrade, pytest.mark.timeout(1800)]

RELEASE = "aa85e9b"


@pytest.fixture(scope="module")
def released(is_local, tmp_path_factory):
    """The release's source tree, and its image on every node."""
    assert is_local, "only the local cluster can be given an image"
    tree = tmp_path_factory.mktemp("released")
    run("git", "archive", f"--output={tree}.tar", RELEASE, cwd=ROOT)
    run("tar", "--extract", f"--file={tree}.tar", f"--directory={tree}")
    # The release's base is Debian 12, and a process takes its base from the environment once.
    program = "import sys; from e2e.cluster import images; print(images.build(sys.argv[1]))"
    env = os.environ | {"E2E_DEBIAN": "bookworm"}
    image = run(sys.executable, "-c", program, tree, cwd=ROOT, env=env, timeout=1500).split()[-1]
    images.load(image)
    return tree, image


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


@pytest.mark.parametrize(
    ("tls", "reuse"), [(True, None), (True, "--reset-then-reuse-values"), (False, "--reuse-values")]
)
def test_a_session_of_the_release_is_finished_and_its_agents_serve_until_replaced(
    apply, namespace, nodes, released, tmp_path, tls, reuse
):
    (tree, old_image), new_image = released, os.environ["E2E_IMAGE"]
    run("helm", "uninstall", "fleettrace", "-n", NAMESPACE, "--wait", "--cascade=foreground")
    try:
        values = {"stores": {"default": chart.store()}, "tls": {"enabled": tls}}
        helm_3("install", "fleettrace", tree / "helm", "--wait", image=old_image, **values)
        older = apply(target=PICKED, duration="1s")
        older.reaches("Succeeded")
        running = apply(target=PICKED, duration="1h")
        running.reaches("Recording")

        if reuse:
            helm_3("upgrade", "fleettrace", ROOT / "helm", reuse, image=new_image)
        else:
            kubectl("fleettrace", "install", f"--image={new_image}")
        wait_for("the idle node's agent", lambda: agents_with(new_image) == nodes[2:])
        traces.assert_recorded(apply(duration="2s").trace(), nodes)
        assert agents_with(old_image) == nodes[:2]
        kubectl("label", "node", nodes[2], f"{LABEL}=picked")
        running.says('"3/3"')
        running.patch(stop=True)
        traces.assert_recorded(running.trace(), nodes)
        assert running.status["nodes"]["problems"] == []
        for session, recorded in ((running, nodes), (older, nodes[:2])):
            file = tmp_path / session.name
            kubectl("fleettrace", "get", session.name, "-n", namespace, f"--to={file}")
            assert file.read_bytes() == session.trace()
            analyzed = kubectl("fleettrace", "analyze", session.name, "-n", namespace, "-o", "json")
            assert sorted(it["name"] for it in json.loads(analyzed)["nodes"]) == recorded
            assert session.stored("summary.json") is None
        wait_for("the other agents", lambda: agents_with(new_image) == nodes)
    finally:
        kubectl("label", "node", nodes[2], f"{LABEL}-")
        run("helm3", "uninstall", "fleettrace", "-n", NAMESPACE, "--wait", "--cascade=foreground")
        chart.install()
