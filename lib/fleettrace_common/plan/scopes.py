"""Decides a session's scope, and refuses what cannot be kept to one namespace."""

from collections.abc import Collection

from fleettrace.api.base import SpecError
from fleettrace.api.spec import Scope, Spec
from fleettrace_common.plan.limits import NOT_ALLOWED, Limits
from fleettrace_common.sources import probe_options, scoping
from fleettrace_common.traces.messages import TraceConfig

_FEW_ON_A_NODE = ("linux.ftrace", probe_options.CALLS)
"""A node runs only a few of each, so one session could leave none to the other namespaces."""


def of(namespace: str, spec: Spec, limits: Limits) -> Scope:
    widest = limits.widest_scope(namespace)
    if spec.scope == "Cluster" and widest != "Cluster":
        raise SpecError(
            f"spec.scope: {namespace} is not among the chart's limits.clusterScope, "
            "so its sessions can only have Namespace",
            NOT_ALLOWED,
        )
    return spec.scope or widest


def check(spec: Spec, config: TraceConfig, external: Collection[str], has_cluster: bool) -> None:
    """Raise SpecError unless all of this session can be kept to its namespace."""
    if not has_cluster:
        raise SpecError("spec.scope: there are no namespaces without Kubernetes", NOT_ALLOWED)
    field = "spec.traceConfig" if spec.trace_config else "spec.dataSources"
    for source in config.data_sources:
        for reason in scoping.refusals(source.config):
            raise SpecError(f"{field}: with scope: Namespace, {reason}", NOT_ALLOWED)
    for name in _FEW_ON_A_NODE:
        entries = (it for it in config.data_sources if it.config.name == name)
        nodes = [node for it in entries for node in set(it.machine_name_filter)]
        if len(nodes) > len(set(nodes)):
            raise SpecError(
                f"{field}: with scope: Namespace, a node records {name} only once for a session",
                NOT_ALLOWED,
            )
    if external:
        raise SpecError(
            f"spec.target.nodeNames: with scope: Namespace, {min(external)} cannot be recorded, "
            "as it is outside the cluster and has stock agents",
            NOT_ALLOWED,
        )
