"""Checks that the image is built for every node on which the chart could run it."""

import json
import shutil
import subprocess
from collections.abc import Iterable, Iterator

from fleettrace.api.selectors import Requirement
from fleettrace_cli import output
from fleettrace_cli.kubectl.cluster import Cluster, Json
from fleettrace_common.plan.nodes import traceable

_ARCH = "kubernetes.io/arch"
_REGISTRY_TIMEOUT = 20.0
_BLOCKS = {"agent": "agents", "gateway": "operator"}
"""The block of values that places a component's pods, where it is not named like the component."""


class _UnknownError(Exception):
    """The image's architectures cannot be read. The message says why."""


def fault(cluster: Cluster, objects: list[Json], image: str) -> str:
    """Return which nodes could not run the image, and what to do, or ""."""
    if not (listed := cluster.get_if_visible("/api/v1/nodes")):
        output.say("the image's architecture is not checked, as you may not list the nodes")
        return ""
    labels = {it["metadata"]["name"]: it["metadata"].get("labels", {}) for it in listed["items"]}
    real = {it for it in traceable(labels) if _ARCH in labels[it]}
    nodes = [it for it in listed["items"] if it["metadata"]["name"] in real]
    needs: dict[str, set[str]] = {}
    for pod in _pods(objects):
        if pod["spec"]["containers"][0]["image"] == image:
            component = pod["metadata"]["labels"]["app.kubernetes.io/component"]
            for node in (it for it in nodes if _may_run(pod["spec"], it)):
                block = _BLOCKS.get(component, component)
                needs.setdefault(node["metadata"]["labels"][_ARCH], set()).add(block)
    if not needs:
        return ""
    platforms = _platforms(needs)
    try:
        built = _built_for(image)
    except _UnknownError as error:
        output.say(f"the nodes need an image for {platforms}; that is not checked, as {error}")
        return ""
    if not (missing := needs.keys() - built):
        return ""
    advice = (
        f"--image: {image} is built for {_platforms(built) or 'no Linux'}, and the cluster has "
        f"nodes with {_platforms(missing)}. Build it for the nodes:\n"
        f"  docker buildx build --platform={platforms} --push -t {image.partition('@')[0]} ."
    )
    if fitting := needs.keys() & built:
        blocks = sorted({block for it in missing for block in needs[it]})
        selector = json.dumps({_ARCH: min(fitting)})
        flags = (f"--set-json '{it}.nodeSelector={selector}'" for it in blocks)
        advice += f"\nOr keep off those nodes, which then cannot be recorded:\n  {' '.join(flags)}"
    return advice


def _platforms(architectures: Iterable[str]) -> str:
    return ",".join(f"linux/{it}" for it in sorted(architectures))


def _pods(objects: list[Json]) -> Iterator[Json]:
    """The templates of the chart's workloads, and that of the hosts, which the operator starts."""
    for it in objects:
        if template := it.get("spec", {}).get("template"):
            yield template
        elif settings := it.get("data", {}).get("settings.json"):
            yield json.loads(settings)["hostPod"]


def _may_run(pod: Json, node: Json) -> bool:
    """Whether the pod's selector, affinity and tolerations allow the node."""
    labels = node["metadata"]["labels"]
    affinity = pod.get("affinity", {}).get("nodeAffinity", {})
    required = affinity.get("requiredDuringSchedulingIgnoredDuringExecution", {})
    terms = (it.get("matchExpressions", ()) for it in required.get("nodeSelectorTerms", [{}]))
    taints = (it for it in node["spec"].get("taints", ()) if it["effect"] != "PreferNoSchedule")
    return (
        pod.get("nodeSelector", {}).items() <= labels.items()
        and any(all(_holds(it, labels) for it in term) for term in terms)
        and all(any(_tolerates(it, taint) for it in pod.get("tolerations", ())) for taint in taints)
    )


def _holds(expression: Json, labels: dict[str, str]) -> bool:
    """One that compares numbers, or that the API server will refuse, is taken to hold."""
    try:
        return Requirement.model_validate(expression).matches(labels)
    except ValueError:
        return True


def _tolerates(toleration: Json, taint: Json) -> bool:
    return all(toleration.get(it) in (None, "", taint[it]) for it in ("key", "effect")) and (
        toleration.get("operator") == "Exists"
        or toleration.get("value", "") == taint.get("value", "")
    )


def _built_for(image: str) -> set[str]:
    """docker asks the registry, with the login that pushed the image. It needs no engine."""
    if image.startswith("localhost/"):  # podman and buildah name local images so.
        raise _UnknownError("the image is in no registry")
    if not shutil.which("docker"):
        raise _UnknownError("docker is not on PATH")
    command = ["docker", "manifest", "inspect", "--verbose", image]
    try:
        shown = subprocess.run(command, capture_output=True, timeout=_REGISTRY_TIMEOUT, check=False)
        if shown.returncode:
            said = shown.stderr.decode(errors="replace").strip().partition("\n")[0]
            raise _UnknownError(f"`docker manifest inspect` failed: {said}")
        found = json.loads(shown.stdout)
        manifests = found if isinstance(found, list) else [found]
        platforms = [it["Descriptor"]["platform"] for it in manifests]
        return {it["architecture"] for it in platforms if it["os"] == "linux"}
    except subprocess.TimeoutExpired:
        raise _UnknownError("the registry does not answer") from None
    except (OSError, ValueError, LookupError, TypeError):
        raise _UnknownError("`docker manifest inspect` names no platform") from None
