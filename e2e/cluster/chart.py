"""Installing the chart into the cluster that the environment describes."""

import json
import os
from typing import Any

import yaml

from e2e.cluster.commands import run
from e2e.cluster.layout import ROOT

NAMESPACE = "fleettrace"
SECRET = "trace-store"


def defaults() -> dict[str, Any]:
    return dict(yaml.safe_load((ROOT / "helm/values.yaml").read_text()))


def default_image() -> str:
    version = yaml.safe_load((ROOT / "helm/Chart.yaml").read_text())["appVersion"]
    return f"{defaults()['image']['repository']}:{version}"


def store() -> dict[str, str]:
    settings = {
        "url": os.environ["E2E_STORE_URL"],
        "endpoint": os.environ.get("E2E_STORE_ENDPOINT") or os.environ.get("AWS_ENDPOINT_URL"),
        "region": os.environ.get("AWS_REGION"),
        "secretName": SECRET,
    }
    return {name: value for name, value in settings.items() if value}


def install(*, wait: bool = True, **overrides: Any) -> None:
    """Install or upgrade, and wait for the operator, and with `wait` for every agent."""
    repository, _, tag = os.environ["E2E_IMAGE"].rpartition(":")
    values = {"image": {"repository": repository, "tag": tag}, "stores": {"default": store()}}
    keys = {name: os.environ[name] for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")}
    secret = {"metadata": {"name": SECRET, "namespace": NAMESPACE}, "stringData": keys}
    for kind, body in (("Namespace", {"metadata": {"name": NAMESPACE}}), ("Secret", secret)):
        manifest = json.dumps({"apiVersion": "v1", "kind": kind, **body})
        run("kubectl", "apply", "--server-side", "-f", "-", input=manifest)
    run(
        *("helm", "upgrade", "--install", "fleettrace", ROOT / "helm", f"--namespace={NAMESPACE}"),
        *("--values=-", "--force-conflicts", "--timeout=4m", *(["--wait"] if wait else [])),
        input=json.dumps(values | overrides),
    )
    # helm installs a CRD once, and never upgrades it.
    run("kubectl", "apply", "--server-side", "--force-conflicts", "-f", ROOT / "crds")
    run("kubectl", "rollout", "status", "deployments", "-n", NAMESPACE, "--timeout=4m")
