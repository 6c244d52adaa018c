"""Builds a TraceSession manifest from the flags of `kubectl fleettrace record`."""

import argparse
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from urllib.parse import quote

from fleettrace.api import manifests
from fleettrace.api.base import API_VERSION, KIND, SpecError, suggestion
from fleettrace.api.selectors import LabelSelector
from fleettrace_cli import inputs, output
from fleettrace_cli.kubectl.cluster import Cluster, Json, PluginError
from fleettrace_common.plan import optional_presets, presets, triggers
from fleettrace_common.plan.config import trace_config
from fleettrace_common.plan.limits import Limits
from fleettrace_common.plan.nodes import UnknownNodes
from fleettrace_common.sources import probe_options

_KINDS = {
    name: path
    for path, names in {
        "/apis/apps/v1/namespaces/{}/deployments": "deploy deployment deployments",
        "/apis/apps/v1/namespaces/{}/statefulsets": "sts statefulset statefulsets",
        "/apis/apps/v1/namespaces/{}/daemonsets": "ds daemonset daemonsets",
        "/apis/apps/v1/namespaces/{}/replicasets": "rs replicaset replicasets",
        "/apis/batch/v1/namespaces/{}/jobs": "job jobs",
        "/api/v1/namespaces/{}/pods": "po pod pods",
        "": "no node nodes",
    }.items()
    for name in names.split()
}
_ANY_DURATION = Limits(max_duration="1193h", max_flight_recording="1193h")
"""Limits that allow any duration, since only the operator knows the chart's real limits."""
_OPTIONAL_PRESET = "scheduling"
"""Most findings need it, so it is recorded by default, unless the chart rules it out."""


def manifest(
    args: argparse.Namespace, cluster: Callable[[], AbstractContextManager[Cluster]]
) -> Json:
    """Build and check the manifest. Raises PluginError or SpecError.

    Flags override the file given with -f. The cluster is contacted only to look up a TARGET.
    """
    body = _from_file(args.filename) if args.filename else {}
    metadata, spec = body.get("metadata") or {"generateName": "trace-"}, body.get("spec") or {}
    if args.name:
        metadata = {key: it for key, it in metadata.items() if key != "generateName"}
        metadata["name"] = args.name
    if _limits(args) and not args.trigger:
        raise PluginError("--max-count, --refill and --cooldown need --trigger")
    target = _target(args, cluster)
    given = {
        "target": (spec.get("target") or {}) | target if target else None,
        "scope": args.scope,
        "presets": _listed(args.preset),
        "duration": args.duration,
        "bufferSize": args.buffer_size,
        "mode": "Ring" if args.ring or args.trigger or args.keep else None,
        "keep": args.keep,
        "triggers": [_trigger(it) | _limits(args) for it in args.trigger],
        "notify": _listed(args.notify),
        "storage": args.store and (spec.get("storage") or {}) | {"store": args.store},
    }
    spec |= {key: it for key, it in given.items() if it}
    if args.hosts is not None:
        spec["hosts"] = args.hosts
    if not (args.filename or args.preset):
        spec["presets"] = [*presets.DEFAULT, _OPTIONAL_PRESET]
        spec["presets"] += ["requests"] * any("span" in it for it in spec.get("triggers", ()))
        spec["presets"] += ["calls"] * any("call" in it for it in spec.get("triggers", ()))
        metadata["annotations"] = {optional_presets.ANNOTATION: _OPTIONAL_PRESET}
    elif args.preset and isinstance(metadata.get("annotations"), dict):
        metadata["annotations"].pop(optional_presets.ANNOTATION, None)
    if extras := _extras(args, spec):
        annotations = metadata.get("annotations") or {}
        metadata["annotations"] = annotations | {optional_presets.EXTRAS: ",".join(extras)}
    if args.ring and not any(map(spec.get, ("triggers", "duration", "keep"))):
        spec["triggers"] = [_trigger("manual")]
    body = {"apiVersion": API_VERSION, "kind": KIND, "metadata": metadata, "spec": spec}
    checked = manifests.Manifest.parse(body).spec
    triggers.of(checked)
    config = trace_config(checked, UnknownNodes(checked.target), _ANY_DURATION)
    triggers.tell_probes(checked, config, "")
    for warning in probe_options.warnings(config):
        output.say(f"warning: {warning}")
    return body


def _extras(args: argparse.Namespace, spec: Json) -> list[str]:
    """A flight recorder that streams runs for long, so it records calls only if it is told to."""
    is_streaming_ring = spec.get("mode") == "Ring" and not spec.get("keep")
    adds_calls = not (args.filename or args.preset or is_streaming_ring)
    has_calls = adds_calls or (
        "calls" in spec.get("presets", ()) and bool(args.preset or not args.filename)
    )
    refills = bool(args.trigger) and args.max_count is None and args.refill is None
    target = spec.get("target", {})
    # The target pod/NAME names a node itself.
    has_nodes = args.node or "nodeSelector" in target or (args.filename and "nodeNames" in target)
    is_of_pods = "podSelector" in target and not has_nodes
    follows = has_calls and is_of_pods and args.follow
    return ["calls"] * adds_calls + ["followCalls"] * follows + ["refill"] * refills


def _limits(args: argparse.Namespace) -> Json:
    given = {"maxCount": args.max_count, "refill": args.refill, "cooldown": args.cooldown}
    return {key: it for key, it in given.items() if it is not None}


def _from_file(name: str) -> Json:
    """Read a file that holds a TraceSession, or a Perfetto TraceConfig in text format."""
    try:
        text = manifests.decoded(inputs.read(name))
        if not re.search(r"""^[\s{]*["']?(kind|apiVersion)["']?\s*:""", text, re.MULTILINE):
            return {"spec": {"traceConfig": text or " "}}
        loaded = manifests.load(text.encode())
    except SpecError as error:
        raise PluginError(f"{name}: {error}") from None
    own = {"name", "generate_name", "namespace", "labels", "annotations"}
    return {
        "metadata": loaded.metadata.model_dump(include=own, exclude_none=True),
        "spec": loaded.spec.model_dump(mode="json", exclude_unset=True),
    }


def _target(
    args: argparse.Namespace, cluster: Callable[[], AbstractContextManager[Cluster]]
) -> Json:
    target: Json = {}
    for field, flag, text in (
        ("nodeSelector", "--node-selector", args.node_selector),
        ("podSelector", "--selector", args.selector),
    ):
        if text is not None:
            target[field] = LabelSelector.from_text(text, flag).model_dump(exclude_defaults=True)
    nodes = _listed(args.node)
    if args.target:
        kind, _, name = args.target.partition("/")
        if (path := _KINDS.get(kind.lower().partition(".")[0])) is None or not name:
            hint = suggestion(kind, _KINDS) if name else ""
            raise PluginError(
                f"{args.target!r} is not like deploy/NAME, pod/NAME or node/NAME{hint}"
            )
        if not path:
            nodes.append(name)
        elif args.selector is not None:
            raise PluginError(f"--selector: {args.target} selects the pods already")
        else:
            with cluster() as api:
                found = api.get(
                    f"{path.format(quote(api.namespace, safe=''))}/{quote(name, safe='')}"
                )
            target |= (
                _of_pod(found)
                if found["kind"] == "Pod"
                else {"podSelector": found["spec"]["selector"]}
            )
    return target | ({"nodeNames": nodes} if nodes else {})


def _of_pod(pod: Json) -> Json:
    """A spec cannot name a pod, so select its node and the pods there with the same labels."""
    if not (node := pod["spec"].get("nodeName")):
        raise PluginError(f"the pod {pod['metadata']['name']} has no node yet")
    return {"nodeNames": [node], "podSelector": {"matchLabels": pod["metadata"].get("labels", {})}}


def _trigger(text: str) -> Json:
    kind, _, value = text.partition("=")
    match kind, value:
        case "app", name if name:
            return {"name": name}
        case "event", reason if reason:
            return {"name": reason, "type": "Event", "reasons": [reason]}
        case "alert", name if name:
            return {"name": name, "type": "Alert", "alert": {"name": name}}
        case "oom", "":
            return {"name": "oom", "type": "ContainerEnd", "reasons": ["OOMKilled"]}
        case "crash", "":
            return {"name": "crash", "type": "ContainerEnd"}
        case "slow", length if length:
            return {"name": "slow", "type": "Span", "span": {"slowerThan": length}}
        case "slow-call", length if length:
            return {"name": "slow-call", "type": "SlowCall", "call": {"slowerThan": length}}
        case "failed", "":
            return {"name": "failed", "type": "Span", "span": {"failed": True}}
        case "manual", "":
            return triggers.MANUAL
    kinds = (
        "oom, crash, slow-call=DURATION, slow=DURATION, failed, alert=NAME, event=REASON, "
        "app=NAME or manual"
    )
    raise PluginError(f"--trigger: {text!r} is not {kinds}")


def _listed(values: list[str]) -> list[str]:
    return [it for value in values for it in value.split(",")]
