"""The operator's settings, which the chart writes into its ConfigMap."""

from typing import Any

from pydantic import Field

from fleettrace.api import scalars
from fleettrace.api.base import Model
from fleettrace.api.spec import Spec
from fleettrace_common.plan import optional_presets
from fleettrace_common.plan.job import Policy


class Exporters(Model):
    """The chart's alerts.exporters. The defaults serve a release whose values are older."""

    jobs: tuple[str, ...] = ("kube-state-metrics", "node-exporter", "kubelet")
    namespaces: tuple[str, ...] = ("monitoring", "kube-system")


class Settings(Policy):
    namespace: str
    """The operator's namespace. Host pods and agents run here, and nothing is written elsewhere."""
    name: str
    """The prefix of the names of the release's objects."""
    tls: bool = True
    """Whether the pods use mutual TLS. If not, a bearer token guards the control APIs."""
    certificate_lifetime: scalars.Duration = "720h"
    host_pod: dict[str, Any]
    """A pod template, to which each session adds its job, its store and its sizes."""
    answer_pod: dict[str, Any] | None = None
    """The template of a pod that answers a question about a stored trace."""
    agent_pod: dict[str, Any]
    """The standing agents' pod template, without their placement."""
    profiler_pod: dict[str, Any] | None = None
    """The profilers' pod template, if the chart has the profiler."""
    agent_revision: str | None = None
    """The revision that standing agents should have, or None if the chart has none."""
    alert_token_file: str | None = None
    """Where the token of the chart's alerts.secretName is. Without one, a token is made."""
    alert_exporters: Exporters = Field(default_factory=Exporters)
    owners: list[dict[str, str]] = Field(default_factory=list)
    """The owner references of all that the operator makes, so that it goes with the release."""

    @property
    def on_demand_name(self) -> str:
        return f"{self.name}-agent-on-demand"

    @property
    def profiler_name(self) -> str:
        return f"{self.name}-profiler"

    def spec_of(self, session: dict[str, Any], *, has_old_agents: bool = False) -> Spec:
        """The session's spec, without those of its optional presets that the chart rules out."""
        volumes = self.agent_pod["spec"].get("volumes") or ()
        lacking = set() if any(it["name"] == "tracefs" for it in volumes) else {"linux.ftrace"}
        arguments = (
            a for it in self.agent_pod["spec"].get("containers", ()) for a in it.get("args") or ()
        )
        has_stock_probes = any(str(it).startswith("--only") for it in arguments)
        spec = Spec.parse(session.get("spec", {}), "spec")
        is_outside = not set(self.external_machines).isdisjoint(spec.target.node_names or ())
        if has_old_agents or has_stock_probes or is_outside:
            lacking.add("k8s.calls")
        return optional_presets.applied(
            spec,
            session["metadata"].get("annotations"),
            self.limits.of(session["metadata"]["namespace"]),
            lacking,
        )

    def metadata(self, name: str) -> dict[str, Any]:
        return {"name": name, "ownerReferences": self.owners}

    def pod_metadata(self, name: str) -> dict[str, Any]:
        """`kubectl drain` refuses to evict a pod unless one of its owners is its controller."""
        return {"name": name, "ownerReferences": [it | {"controller": True} for it in self.owners]}
