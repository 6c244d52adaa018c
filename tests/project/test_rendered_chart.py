"""What `helm template` gives must be safe to apply, and to apply again. It needs no cluster."""

import functools
import json
import shutil

import pytest
import yaml

from e2e.cluster.commands import run
from e2e.cluster.layout import CACHE, ROOT
from e2e.releases import FIRST_RELEASE, RELEASE

HELM = shutil.which("helm") or next(CACHE.glob("programs-*/helm"), None)
pytestmark = pytest.mark.skipif(not HELM, reason="it needs helm, which `make test-programs` builds")

IN_EVERY_RELEASE = {
    "stores": {it: {"url": f"s3://{it}", "secretName": it} for it in ("default", "bee", "sea")},
    "externalRelays": {"machines": ["vm"]},
    "podMonitor": {"enabled": True},
}
PARTS = "alerts", "bundledStore", "grafanaDashboard", "otlp", "profiler", "prometheusRule"
EVERYTHING = IN_EVERY_RELEASE | {it: {"enabled": True} for it in PARTS} | {"openShift": True}
VALUES = {"defaults": {}, "everything": EVERYTHING, "no TLS": {"tls": {"enabled": False}}}
CLUSTER_WIDE = "ClusterRole", "CustomResourceDefinition", "SecurityContextConstraints"
IMMUTABLE = {
    "Deployment": ["selector"],
    "DaemonSet": ["selector"],
    "StatefulSet": ["selector", "serviceName", "podManagementPolicy", "volumeClaimTemplates"],
    "PersistentVolumeClaim": ["accessModes", "storageClassName", "volumeMode", "selector"],
    "Service": ["clusterIP"],
    "CustomResourceDefinition": ["group", "scope"],
}


def text_of(values, *flags, chart=ROOT / "helm"):
    command = HELM, "template", "ft", chart, "-n=ops", "--include-crds", "--kube-version=1.33.0"
    return run(*command, *flags, "--values=-", input=json.dumps(values))


def parsed(text):
    documents = filter(None, yaml.load_all(text, yaml.CSafeLoader))
    return {(it["kind"], it["metadata"]["name"]): it for it in documents}


@functools.cache
def rendered(name):
    return parsed(text_of(VALUES[name]))


@pytest.mark.parametrize("name", VALUES)
def test_an_install_and_an_upgrade_render_the_same_bytes(name):
    assert text_of(VALUES[name]) == text_of(VALUES[name], "--is-upgrade")


@pytest.mark.parametrize("name", VALUES)
def test_there_is_no_hook_and_no_secret_and_all_is_in_the_namespace(name):
    for (kind, _), it in rendered(name).items():
        assert kind not in ("Job", "Secret")
        assert "helm.sh/hook" not in it["metadata"].get("annotations", {})
        assert it["metadata"].get("namespace") == (None if kind.startswith(CLUSTER_WIDE) else "ops")


def test_with_the_clusters_kinds_as_argo_cd_gives_them_the_hook_is_there_and_can_see_itself():
    objects = parsed(text_of({}, "--api-versions=batch/v1/Job"))
    job = objects["Job", name := "ft-fleettrace-drain"]
    assert job["metadata"]["annotations"]["helm.sh/hook"] == "pre-delete"
    (container,) = job["spec"]["template"]["spec"]["containers"]
    assert {"name": "FLEETTRACE_HOOK_JOB", "value": name} in container["env"]
    rules = objects["Role", "ft-fleettrace-operator"]["rules"]
    assert [it["resourceNames"] for it in rules if it["resources"] == ["jobs"]] == [[name]]


def test_each_object_fits_the_annotation_in_which_kubectl_apply_keeps_a_copy():
    sizes = {key: len(json.dumps(it)) for key, it in rendered("everything").items()}
    assert ("CustomResourceDefinition", "tracesessions.fleettrace.dev") in sizes
    assert max(sizes.values()) < 256 * 1024


def test_the_selector_for_removing_it_leaves_only_the_crds_and_the_claim():
    def is_selected(labels):
        is_own = labels.get("app.kubernetes.io/name") == "fleettrace"
        return is_own and "fleettrace.dev/keep" not in labels

    objects = rendered("everything").values()
    left = {it["kind"] for it in objects if not is_selected(it["metadata"].get("labels", {}))}
    assert left == {"CustomResourceDefinition", "PersistentVolumeClaim"}


@pytest.mark.parametrize(
    ("commit", "values"), [(FIRST_RELEASE, IN_EVERY_RELEASE), (RELEASE, EVERYTHING)]
)
def test_no_immutable_field_has_changed_since_a_release(tmp_path, commit, values):
    def fixed(body):
        return body.get("roleRef"), [body["spec"].get(it) for it in IMMUTABLE.get(body["kind"], ())]

    run("git", "archive", f"--output={tmp_path}/chart.tar", commit, "helm", cwd=ROOT)
    run("tar", "--extract", "--file=chart.tar", cwd=tmp_path)
    old, new = parsed(text_of(values, chart=tmp_path / "helm")), parsed(text_of(values))
    assert old.keys() - new.keys() == {("Job", "ft-fleettrace-drain")}
    for key in old.keys() & new.keys():
        assert fixed(new[key]) == fixed(old[key]), key
