"""A job: all that a host needs to record and store one session, with no operator to ask."""

import base64
import functools
import lzma
from collections.abc import Mapping
from typing import Self

from pydantic import ConfigDict, Field

from fleettrace import timeline
from fleettrace.api import scalars
from fleettrace.api.base import Model, SpecError, suggestion
from fleettrace.api.spec import Spec
from fleettrace.api.status import Problem
from fleettrace.messages import TraceConfig
from fleettrace.plan.config import LONGEST_STOP, Limits, trace_config
from fleettrace.plan.nodes import Labels, SelectedNodes
from fleettrace.report import SessionId


class Store(Model):
    url: str
    endpoint: str | None = None
    region: str | None = None
    secret_name: str | None = None


class Timeouts(Model):
    host_start: scalars.Duration = "2m"
    node_start: scalars.Duration = "30s"
    upload: scalars.Duration = "10m"


class Policy(Model):
    """What the installation decides, and no session can."""

    stores: dict[str, Store] = Field(default_factory=dict)
    external_machines: list[str] = Field(default_factory=list)
    """Machines outside the cluster. A session records one only if its nodeNames name it."""
    has_cluster: bool = True
    limits: Limits = Field(default_factory=Limits)
    timeouts: Timeouts = Field(default_factory=Timeouts)


class Job(Model):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    session: SessionId
    nodes: list[str]
    on_demand_nodes: list[str] = Field(default_factory=list)
    """Those that had no standing agent when the session started."""
    external_nodes: list[str] = Field(default_factory=list)
    """Those that come through the gateway."""
    pods: dict[str, list[str]] | None = None
    """With a podSelector, the uids of each node's selected pods. No other's apps are recorded."""
    has_timeline: bool = False
    """Whether an operator will feed the host k8s.events."""
    serialized_config: bytes
    problems: list[Problem]
    store: Store
    folder: str
    """Where the objects go, below the store's URL."""
    timeouts: Timeouts

    @functools.cached_property
    def config(self) -> TraceConfig:
        return TraceConfig.FromString(self.serialized_config)

    @functools.cached_property
    def cluster_nodes(self) -> frozenset[str]:
        return frozenset(self.nodes) - frozenset(self.external_nodes)

    @property
    def recording_time(self) -> float:
        """The most seconds from the host's start to the end of its recording."""
        waiting = scalars.seconds(self.timeouts.node_start)
        return waiting + self.config.duration_ms / 1000 + LONGEST_STOP

    def pack(self) -> str:
        """Compact enough for a pod's annotation, even with thousands of nodes in each filter."""
        content = self.model_dump_json().encode()
        return base64.b64encode(lzma.compress(content, preset=1)).decode()

    @classmethod
    def unpack(cls, packed: str) -> Self:
        return cls.model_validate_json(lzma.decompress(base64.b64decode(packed)))


def make(
    session: SessionId,
    spec: Spec,
    policy: Policy,
    nodes: Mapping[str, Labels],
    pods: Mapping[str, list[str]] | None = None,
) -> Job:
    """`pods` are the podSelector's, by node. Raises SpecError if the session cannot be recorded."""
    store = spec.storage.store
    if store not in policy.stores:
        known = f"the chart's stores are {', '.join(policy.stores)}"
        hint = (
            suggestion(store, policy.stores)
            or f"; {known if policy.stores else 'the chart has none'}"
        )
        raise SpecError(f"spec.storage.store: there is no store {store!r}{hint}", "UnknownStore")
    external = set(policy.external_machines) & set(spec.target.node_names or ()) - nodes.keys()
    selected = SelectedNodes(spec.target, {name: {} for name in external} | dict(nodes), pods or ())
    config = trace_config(spec, selected, policy.limits, policy.has_cluster)
    has_timeline = any(it.config.name == timeline.SOURCE for it in config.data_sources)
    parts = (session.namespace, spec.storage.prefix.strip("/"), session.name, session.uid)
    # A node that every source's selector leaves out takes no part.
    of_nodes = [it for it in config.data_sources if it.config.name != timeline.SOURCE]
    involved = {name for it in of_nodes for name in it.machine_name_filter}
    return Job(
        session=session,
        nodes=sorted(involved),
        external_nodes=sorted(involved & external),
        pods={node: (pods or {})[node] for node in involved} if spec.target.pod_selector else None,
        has_timeline=has_timeline and policy.has_cluster,
        serialized_config=config.SerializeToString(),
        problems=selected.problems,
        store=policy.stores[store],
        folder="/".join(filter(None, parts)),
        timeouts=policy.timeouts,
    )
