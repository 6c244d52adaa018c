"""Finds the release, checks the cluster, prepares the namespace and CRDs, and applies the chart.

Each step can be repeated, so the same command installs, upgrades, and finishes a failed attempt.
"""

import argparse
import json
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import quote

import yaml

from fleettrace_cli import output
from fleettrace_cli.kubectl.cluster import Cluster, Json, PluginError
from fleettrace_cli.kubectl.install import architectures, storage
from fleettrace_cli.kubectl.install.helm import CHART, Helm, Plan, version_numbers

_DEFAULT = "fleettrace"
_INSTANCE = "app.kubernetes.io/instance"
_OPERATORS = "app.kubernetes.io/name=fleettrace,app.kubernetes.io/component=operator"
_POD_SECURITY = "pod-security.kubernetes.io/enforce"
_CRDS = "/apis/apiextensions.k8s.io/v1/customresourcedefinitions"
_PROMETHEUSES = "/apis/monitoring.coreos.com/v1/prometheuses"


class Release(NamedTuple):
    name: str
    namespace: str


def find_release(cluster: Cluster, args: argparse.Namespace) -> Release:
    """Return the release that the cluster has, or else the one that the flags name."""
    operators = cluster.get(f"/apis/apps/v1/deployments?labelSelector={quote(_OPERATORS)}")["items"]
    metadata = [it["metadata"] for it in operators]
    for it in metadata:
        if "meta.helm.sh/release-name" not in it.get("annotations", {}):
            raise PluginError(
                f"Helm does not manage the fleettrace in {it['namespace']}; upgrade it in the way "
                "that it was installed, such as with `kubectl apply` or Argo CD"
            )
    installed = [Release(it["labels"][_INSTANCE], it["namespace"]) for it in metadata]
    for it in installed:
        if args.release in (None, it.name) and args.namespace in (None, it.namespace):
            return it
    if installed:
        flag = "--namespace" if args.release in (None, installed[0].name) else "--release"
        raise PluginError(
            f"{flag}: a cluster can have only one fleettrace, and this one has the release "
            f"{installed[0].name} in {installed[0].namespace}; leave the flag out to upgrade that"
        )
    return Release(args.release or _DEFAULT, args.namespace or _DEFAULT)


def apply(cluster: Cluster, helm: Helm, release: Release, args: argparse.Namespace) -> Json:
    """Install or upgrade the release, and return the values that its user has set."""
    version = yaml.safe_load((CHART / "Chart.yaml").read_bytes())["version"]
    installed = helm.chart_version(*release)
    if installed and version_numbers(installed) > version_numbers(version):
        raise PluginError(
            f"the cluster has version {installed}, and this plugin's chart is {version}; "
            "upgrade the plugin"
        )
    if not args.image and (installed != version or args.reset_values):
        raise PluginError(f"--image: name the image of version {version}, as REPOSITORY:TAG")
    plan = helm.plan(*release, _prometheus_values(cluster))
    if not args.skip_preflight:
        _check_cluster(cluster, plan, args.image)
    _prepare_namespace(cluster, release.namespace)
    _apply_crds(cluster)
    revision = helm.apply(*release, plan)
    done = f"upgraded to revision {revision}" if installed else "installed"
    output.say(f"release {release.name} {done} in the namespace {release.namespace}")
    return plan.values


def _check_cluster(cluster: Cluster, plan: Plan, image: tuple[str, str] | None) -> None:
    faults = [storage.fault(cluster, plan.objects)]
    if image:
        faults.append(architectures.fault(cluster, plan.objects, ":".join(image)))
    if any(faults):
        end = "Nothing was changed. To go on regardless, add --skip-preflight."
        raise PluginError("\n".join([*filter(None, faults), end]))


def _prometheus_values(cluster: Cluster) -> Json:
    """kube-prometheus-stack takes up only the objects that have its release's name as a label."""
    servers = cluster.get_if_visible(_PROMETHEUSES).get("items", ())
    fields = "podMonitorSelector", "ruleSelector"
    selectors = (it["spec"].get(field) or {} for it in servers for field in fields)
    releases = {(it.get("matchLabels") or {}).get("release") for it in selectors} - {None}
    return {"prometheusRelease": releases.pop()} if len(releases) == 1 else {}


def _prepare_namespace(cluster: Cluster, name: str) -> None:
    """The agents need hostPID and hostPath volumes, which only the level `privileged` allows."""
    path = f"/api/v1/namespaces/{quote(name, safe='')}"
    metadata = {"name": name, "labels": {_POD_SECURITY: "privileged"}}
    try:
        level = cluster.get(path)["metadata"].get("labels", {}).get(_POD_SECURITY)
    except PluginError as error:
        if error.code != HTTPStatus.NOT_FOUND:
            raise
        body = {"apiVersion": "v1", "kind": "Namespace", "metadata": metadata}
        cluster.request("POST", "/api/v1/namespaces", body)
        output.say(f"namespace/{name} created, with {_POD_SECURITY}=privileged")
        return
    if level is None:
        cluster.request("PATCH", path, {"metadata": metadata})
        output.say(f"namespace/{name} labeled {_POD_SECURITY}=privileged")
    elif level != "privileged":
        raise PluginError(
            f"--namespace: {name} enforces the Pod Security level {level}, which refuses the "
            f"agents; choose another, or run `kubectl label --overwrite namespace {name} "
            f"{_POD_SECURITY}=privileged`"
        )


def _apply_crds(cluster: Cluster) -> None:
    """Helm installs a CRD once and never upgrades it, so this applies it on the server's side."""
    for file in sorted((CHART / "crds").glob("*.yaml")):
        body = yaml.safe_load(file.read_bytes())
        name = body["metadata"]["name"]
        path = f"{_CRDS}/{name}?fieldManager=kubectl&force=true"
        headers = {"Content-Type": "application/apply-patch+yaml"}
        with cluster.opened("PATCH", path, headers, body) as answer:
            json.load(answer)
        output.say(f"customresourcedefinition/{name} applied")
