"""The uninstall hook ends recordings only when it is run as a hook, or by hand."""

import contextlib

import pytest

from fleettrace_operator import uninstall
from fleettrace_operator.kube.client import Kube
from fleettrace_operator.kube.login import Login
from tests.operator import bodies


@pytest.fixture
def ends_recording(cluster, monkeypatch):
    monkeypatch.setattr(uninstall, "_PERIOD", 0.01)

    async def run():
        cluster.api.put("pods", bodies.host_body(bodies.RUNNING))
        async with contextlib.aclosing(Kube(await Login.load(), "ops")) as kube:
            await uninstall.end_recordings(kube)
        return not cluster.host_pod()

    return run


def put_job(cluster, monkeypatch, manager):
    monkeypatch.setenv("FLEETTRACE_HOOK_JOB", "drain")
    owners = {manager: "f:spec", "kubectl-annotate": "f:metadata"}
    entries = [{"manager": name, "fieldsV1": {field: {}}} for name, field in owners.items()]
    metadata = {"name": "drain", "namespace": "ops", "managedFields": entries}
    cluster.api.put("jobs", {"metadata": metadata})


@pytest.mark.parametrize(
    ("manager", "is_hook"),
    [
        ("helm", True),
        ("helm-controller", True),
        ("argocd-application-controller", True),
        ("kubectl-client-side-apply", False),
        ("kubectl-create", False),
        ("kubectl", False),
        ("kustomize-controller", False),
    ],
)
async def test_it_depends_on_who_made_the_job(
    cluster, monkeypatch, ends_recording, manager, is_hook
):
    put_job(cluster, monkeypatch, manager)
    assert await ends_recording() == is_hook


async def test_by_hand_it_needs_no_job(ends_recording):
    assert await ends_recording()


async def test_a_job_that_cannot_be_read_ends_nothing(cluster, monkeypatch, ends_recording):
    monkeypatch.setattr(uninstall, "_TIMEOUT", 0.2)
    put_job(cluster, monkeypatch, "kubectl")
    cluster.api.forbidden.add(("get", "jobs"))
    assert not await ends_recording()
