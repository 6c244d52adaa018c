"""`kubectl fleettrace install`, with the real helm and kubectl against a bare API server.

No controller or node runs, so no pod ever starts. e2e/test_install.py has the rest.
"""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from e2e.cluster import programs
from e2e.cluster.commands import run
from tests.support.daemons import Daemons, free_port, until
from tools.generate import ROOT

pytestmark = [pytest.mark.outside, pytest.mark.timeout(3600)]

BIN = Path(sys.executable).parent
LABEL = "pod-security.kubernetes.io/enforce"
CRD = "crd/tracesessions.fleettrace.dev"
IS_DEFAULT = "storageclass.kubernetes.io/is-default-class"
PROMETHEUSES = "prometheuses.monitoring.coreos.com"
ANY_FIELDS = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
PROMETHEUS_CRD = {
    "apiVersion": "apiextensions.k8s.io/v1",
    "kind": "CustomResourceDefinition",
    "metadata": {"name": PROMETHEUSES},
    "spec": {
        "group": "monitoring.coreos.com",
        "scope": "Namespaced",
        "names": {"kind": "Prometheus", "plural": "prometheuses"},
        "versions": [{"name": "v1", "served": True, "storage": True, "schema": ANY_FIELDS}],
    },
}
PROMETHEUS = {
    "apiVersion": "monitoring.coreos.com/v1",
    "kind": "Prometheus",
    "metadata": {"name": "kps"},
    "spec": {"podMonitorSelector": {"matchLabels": {"release": "kps"}}},
}
STORAGE_CLASS = {
    "apiVersion": "storage.k8s.io/v1",
    "kind": "StorageClass",
    "metadata": {"name": "disk", "annotations": {IS_DEFAULT: "true"}},
    "provisioner": "example.com/disk",
}


@pytest.fixture(scope="module")
def kubeconfig(tmp_path_factory):
    """Its current context leads nowhere, and the context `test` leads to the API server."""
    top, token, port = tmp_path_factory.mktemp("api"), secrets.token_hex(), free_port()
    etcd, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    (top / "tokens").write_text(f"{token},admin,admin,system:masters\n")
    subprocess.run(["openssl", "genrsa", "-out", top / "key"], check=True)
    server = {"server": f"https://127.0.0.1:{port}", "insecure-skip-tls-verify": True}
    clusters = {"test": server, "other": {"server": f"https://127.0.0.1:{free_port()}"}}
    config = {
        "clusters": [{"name": name, "cluster": it} for name, it in clusters.items()],
        "users": [{"name": "admin", "user": {"token": token}}],
        "contexts": [{"name": it, "context": {"cluster": it, "user": "admin"}} for it in clusters],
        "current-context": "other",
    }
    (path := top / "kube config").write_text(json.dumps(config))
    with Daemons(top) as daemons, (top / "log").open("w") as log:
        daemons.spawn(
            *(programs.built() / "etcd", f"--data-dir={top}/etcd", "--unsafe-no-fsync"),
            *(f"--listen-client-urls={etcd}", f"--advertise-client-urls={etcd}"),
            *(f"--listen-peer-urls={peer}", f"--initial-advertise-peer-urls={peer}"),
            f"--initial-cluster=default={peer}",
            stderr=log,
        )
        daemons.spawn(
            *(programs.built() / "kube-apiserver", f"--etcd-servers={etcd}", f"--cert-dir={top}"),
            *("--bind-address=127.0.0.1", "--advertise-address=127.0.0.1", f"--secure-port={port}"),
            *("--endpoint-reconciler-type=none", f"--token-auth-file={top}/tokens"),
            *(f"--service-account-{it}-file={top}/key" for it in ("key", "signing-key")),
            *("--service-account-issuer=test", "--authorization-mode=RBAC"),
            stderr=log,
        )
        ready = [BIN / "kubectl", f"--kubeconfig={path}", "--context=test", "get", "--raw=/readyz"]
        until(lambda: not subprocess.run(ready, capture_output=True, check=False).returncode, 120)
        yield path


class User:
    """Someone who has one version of helm, and works in a namespace of their own."""

    def __init__(self, kubeconfig, directory, helm):
        (directory / "helm").symlink_to(programs.built() / helm)
        self.namespace = f"test-{secrets.token_hex(4)}"
        self._directory = directory
        self._where = f"--kubeconfig={kubeconfig}"
        self._env = os.environ | {"PATH": f"{directory}:{BIN}", "HOME": str(directory)}
        self._env |= {"HELM_KUBEAPISERVER": f"https://127.0.0.1:{free_port()}"}

    def _run(self, *command, code=0, **options):
        done = subprocess.run(
            [*command, self._where], capture_output=True, text=True, check=False, **options
        )
        assert done.returncode == code, done.stderr
        return done

    def install(self, *flags, **options):
        """It always exits with 1, since the operator never starts."""
        command = "kubectl", "fleettrace", "install", "--context=test", "--timeout=0", *flags
        return self._run(*command, env=self._env, code=1, **options)

    def kubectl(self, *arguments, **options):
        command = "kubectl", "--context=test", "-n", self.namespace, *arguments
        return self._run(*command, env=self._env, **options).stdout

    def get(self, name):
        return json.loads(self.kubectl("get", name, "-o=json"))

    def helm(self, *arguments):
        command = "helm", *arguments, "--kube-context=test", "-n", self.namespace
        return self._run(*command, env=self._env | {"HELM_KUBEAPISERVER": ""}).stdout

    def make(self, target, *variables):
        """The target `image` only prints its commands."""
        (config := self._directory / "config").write_text(
            self.kubectl("config", "view", "--minify", "--raw")
        )
        env = os.environ | {"KUBECONFIG": str(config), "PATH": f"{BIN}:{os.environ['PATH']}"}
        flags = ["-s", *["-n"] * (target == "image"), "IMAGE=ft", "TAG=1", *variables]
        return run("make", target, *flags, env=env, cwd=ROOT).replace("  ", " ")

    def values(self, *flags):
        return json.loads(self.helm("get", "values", "fleettrace", "-o=json", *flags))


@pytest.fixture(params=["helm3", "helm"])
def user(request, kubeconfig, tmp_path):
    made = User(kubeconfig, tmp_path, request.param)
    made.kubectl("apply", "-f", "-", input=json.dumps(STORAGE_CLASS))
    yield made
    made.helm("uninstall", "fleettrace", "--no-hooks", "--ignore-not-found")
    made.kubectl("delete", CRD, f"crd/{PROMETHEUSES}", "--ignore-not-found")


one_helm = pytest.mark.parametrize("user", ["helm"], indirect=True)


def changed_chart(directory, file, old, new):
    chart = Path(shutil.copytree(ROOT / "helm", directory / "chart", dirs_exist_ok=True))
    text = (chart / file).read_text()
    assert old in text
    (chart / file).write_text(text.replace(old, new))
    return chart


def test_one_command_makes_the_namespace_the_crd_and_the_release_and_runs_doctor(user):
    flags = "-n", user.namespace, "--image=localhost:5000/ft:1.10", "--set=limits.maxHosts=3"
    user.kubectl("create", "-f", "-", input=json.dumps(PROMETHEUS_CRD))
    user.kubectl("wait", "--for=condition=Established", f"crd/{PROMETHEUSES}")
    user.kubectl("create", "-n", "default", "-f", "-", input=json.dumps(PROMETHEUS))
    done = user.install(*flags, "-f", "-", input="common: {podLabels: {team: sre}}")
    assert user.get(f"namespace/{user.namespace}")["metadata"]["labels"][LABEL] == "privileged"
    pod = user.get("deployment/fleettrace-operator")["spec"]["template"]
    assert pod["spec"]["containers"][0]["image"] == "localhost:5000/ft:1.10"
    assert pod["metadata"]["labels"]["team"] == "sre"
    assert "name: fleettrace-drain" in user.helm("get", "hooks", "fleettrace")
    values = user.values()
    assert (values["limits"], values["prometheusRelease"]) == ({"maxHosts": 3}, "kps")
    assert done.stdout.startswith("ok      CRD: ")
    assert "FAILED  operator: 0 of 1 replicas ready" in done.stdout
    assert "error: gave up waiting for deployment/fleettrace-operator" in done.stderr


def test_an_upgrade_keeps_the_users_values_and_takes_new_defaults_and_the_new_crd(user, tmp_path):
    older = changed_chart(tmp_path, "values.yaml", "maxHosts: 16", "maxHosts: 2")
    crd = older / "crds/tracesessions.yaml"
    crd.write_text(crd.read_text().replace("findingCount", "olderName"))
    user.helm("install", "fleettrace", older, "--create-namespace", "--set=limits.maxSize=1Gi")
    done = user.install("--image=ft:2", "--set-string=timeouts.upload=1h")
    assert f"upgraded to revision 2 in the namespace {user.namespace}" in done.stderr
    assert user.get(f"namespace/{user.namespace}")["metadata"]["labels"][LABEL] == "privileged"
    assert "findingCount" in json.dumps(user.get(CRD)["spec"])
    user.install("--set=limits.maxDuration=2h")
    values = user.values("--all")
    kept = values["limits"]["maxSize"], values["timeouts"]["upload"], values["image"]["tag"]
    assert kept == ("1Gi", "1h", "2")
    assert (values["limits"]["maxHosts"], values["limits"]["maxDuration"]) == (16, "2h")
    user.install("--image=ft:3", "--reset-values", "--force-conflicts")
    assert user.values() == {"image": {"repository": "ft", "tag": "3"}}
    assert "--namespace: a cluster can have only one" in user.install("-n", "second").stderr


def test_a_newer_release_is_not_downgraded(user, tmp_path):
    newer = changed_chart(tmp_path, "Chart.yaml", "\nversion: ", "\nversion: 9")
    user.helm("install", "fleettrace", newer, "--create-namespace")
    assert "upgrade the plugin" in user.install("--image=ft:1").stderr


def test_a_mistake_is_named_and_installs_no_release(user):
    def refusal(*flags):
        return user.install("-n", user.namespace, *flags).stderr

    assert "error: --image: name the image" in refusal()
    assert "error: --user: helm has no such flag" in refusal("--image=ft:1", "--user=admin")
    assert "'agent' not allowed" in refusal("--image=ft:1", "--set=agent.enabled=false")
    user.kubectl("create", "namespace", user.namespace)
    user.kubectl("label", "namespace", user.namespace, f"{LABEL}=restricted")
    assert "enforces the Pod Security level restricted" in refusal("--image=ft:1")
    assert json.loads(user.helm("list", "-o=json")) == []


@one_helm
def test_without_a_default_storage_class_nothing_is_changed_until_the_user_chooses(user):
    flags = "-n", user.namespace, "--image=ft:1"
    user.kubectl("annotate", "storageclass", "disk", f"{IS_DEFAULT}-")
    assert "add --set bundledStore.storageClass=disk" in user.install(*flags).stderr
    assert user.kubectl("get", CRD, f"namespace/{user.namespace}", "--ignore-not-found") == ""
    assert "installed" in user.install(*flags, "--set=stores.default.url=s3://mine").stderr
    assert "Nothing was changed" in user.install("--set=bundledStore.enabled=true").stderr
    assert (
        "revision 2" in user.install("--set=bundledStore.enabled=true", "--skip-preflight").stderr
    )
    assert "revision 3" in user.install("--set=bundledStore.storageClass=disk").stderr


@one_helm
def test_install_and_make_name_the_platforms_of_the_real_linux_nodes(user):
    nodes = {"arm64": {}, "amd64": {}, "s390x": {"type": "virtual-kubelet"}}
    nodes["386"] = {"kubernetes.io/os": "windows"}
    for arch, more in nodes.items():
        labels = {"kubernetes.io/os": "linux", "kubernetes.io/arch": arch} | more
        node = {"apiVersion": "v1", "kind": "Node", "metadata": {"name": arch, "labels": labels}}
        user.kubectl("create", "-f", "-", input=json.dumps(node))
    try:
        both = "linux/amd64,linux/arm64"
        assert f"image for {both};" in user.install("-n", user.namespace, "--image=ft:1").stderr
        assert user.make("platforms") == f"{both}\n"
        assert f"build --platform={both} --tag ft:1 ." in user.make("image", "BUILDER=docker")
        assert f"build --platform={both} --manifest ft:1 ." in user.make("image", "BUILDER=podman")
        assert both not in user.make("image", "BUILDER=docker", "IMAGE_FLAGS=--platform=linux/386")
    finally:
        user.kubectl("delete", "nodes", "--all")


@one_helm
def test_rendered_manifests_can_be_applied_twice_and_install_leaves_them_alone(user):
    manifests = user.helm(
        "template", "fleettrace", ROOT / "helm", "--include-crds", "--kube-version=1.33.0"
    )
    user.kubectl("create", "namespace", user.namespace)
    user.kubectl("apply", "-f", "-", input=manifests)
    try:
        versions = "get", "-f", "-", "-o=jsonpath={.items[*].metadata.resourceVersion}"
        user.kubectl("wait", "--for=condition=Established", "crd", "--all")
        before = user.kubectl(*versions, input=manifests)
        user.kubectl("apply", "-f", "-", input=manifests)
        assert user.kubectl(*versions, input=manifests) == before
        assert "Helm does not manage the fleettrace in" in user.install("--image=ft:1").stderr
    finally:
        user.kubectl("delete", "-f", "-", "--wait=false", input=manifests)


def test_pods_that_are_refused_end_the_wait_long_before_the_timeout(user):
    user.install("-n", user.namespace, "--image=ft:1", "--set=agents.enabled=false")
    condition = {"type": "ReplicaFailure", "status": "True", "message": "exceeded quota"}
    patch = json.dumps({"status": {"conditions": [condition]}})
    for name in user.kubectl("get", "deployments,statefulsets", "-o=name").split():
        user.kubectl("patch", name, "--subresource=status", "--type=merge", f"--patch={patch}")
    began = time.monotonic()
    assert "0 of 1 pods ready: exceeded quota" in user.install("--timeout=20m").stderr
    assert time.monotonic() - began < 600
