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
from fleettrace.api.spec import Spec, Trigger
from fleettrace.api.status import Problem
from fleettrace.messages import TraceConfig
from fleettrace.plan import triggers
from fleettrace.plan.config import LONGEST_STOP, trace_config
from fleettrace.plan.limits import Limits
from fleettrace.plan.nodes import Labels, SelectedNodes
from fleettrace.report import SessionId

SOURCES_START = 5
"""The most seconds for which a session's duration waits for its sources to start."""

WAITING_SNAPSHOTS = 3
"""How many a host keeps on its disk until the store takes them."""


class Store(Model):
    url: str
    endpoint: str | None = None
    region: str | None = None
    ca_bundle: str | None = None
    secret_name: str | None = None
    secret_directory: str | None = None
    """Where pods mount that Secret."""


class Timeouts(Model):
    host_start: scalars.Duration = "2m"
    node_start: scalars.Duration = "30s"
    link_grace: scalars.Duration = "30s"
    disk_full: scalars.Duration = "10m"
    host_lost: scalars.Duration = "30s"
    upload: scalars.Duration = "24h"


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
    revision: int = 0
    """Counts the times that nodes or pods were added."""
    nodes: list[str]
    on_demand_nodes: list[str] = Field(default_factory=list)
    """Those that had no standing agent when they were selected."""
    external_nodes: list[str] = Field(default_factory=list)
    """Those that come through the gateway."""
    pods: dict[str, list[str]] | None = None
    """With a podSelector, the uids of each node's selected pods. No other's apps are recorded."""
    has_timeline: bool = False
    """Whether an operator will feed the host k8s.events."""
    has_cluster: bool = True
    """Whether there is an operator, to salvage the trace of a host that is lost."""
    serialized_config: bytes
    triggers: list[Trigger] = Field(default_factory=list)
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
        # A flush and a stop can each wait out two cuts.
        cuts = 4 * scalars.seconds(self.timeouts.link_grace)
        waiting = scalars.seconds(self.timeouts.node_start) + SOURCES_START + cuts
        return waiting + self.config.duration_ms / 1000 + LONGEST_STOP

    @property
    def storing_time(self) -> float:
        """The most seconds from then until it has a result."""
        return scalars.seconds(self.timeouts.disk_full) + scalars.seconds(self.timeouts.upload)

    def pack(self) -> str:
        """Compact enough for a pod's annotation, even with thousands of nodes in each filter."""
        content = self.model_dump_json().encode()
        return base64.b64encode(lzma.compress(content, preset=1)).decode()

    @classmethod
    def unpack(cls, packed: str) -> Self:
        return cls.model_validate_json(lzma.decompress(base64.b64decode(packed)))


def destination(session: SessionId, spec: Spec, policy: Policy) -> tuple[Store, str]:
    """The store, and the folder in it. Raises SpecError."""
    store = spec.storage.store
    if store not in policy.stores:
        known = f"the chart's stores are {', '.join(policy.stores)}"
        hint = (
            suggestion(store, policy.stores)
            or f"; {known if policy.stores else 'the chart has none'}"
        )
        raise SpecError(f"spec.storage.store: there is no store {store!r}{hint}", "UnknownStore")
    parts = (session.namespace, spec.storage.prefix.strip("/"), session.name, session.uid)
    return policy.stores[store], "/".join(filter(None, parts))


def make(
    session: SessionId,
    spec: Spec,
    policy: Policy,
    nodes: Mapping[str, Labels],
    pods: Mapping[str, list[str]] | None = None,
    *,
    strict: bool = True,
) -> Job:
    """`pods` are the podSelector's, by node. Raises SpecError if the session cannot be recorded."""
    policy.limits.check_namespace(session.namespace)
    store, folder = destination(session, spec, policy)
    external = set(policy.external_machines) & set(spec.target.node_names or ()) - nodes.keys()
    selected = SelectedNodes(
        spec.target, {name: {} for name in external} | dict(nodes), pods or (), strict
    )
    config = trace_config(spec, selected, policy.limits, policy.has_cluster)
    has_timeline = any(it.config.name == timeline.SOURCE for it in config.data_sources)
    # A node that every source's selector leaves out takes no part.
    of_nodes = [it for it in config.data_sources if it.config.name != timeline.SOURCE]
    involved = {name for it in of_nodes for name in it.machine_name_filter}
    return Job(
        session=session,
        nodes=sorted(involved),
        external_nodes=sorted(involved & external),
        pods={node: (pods or {})[node] for node in involved} if spec.target.pod_selector else None,
        has_timeline=has_timeline and policy.has_cluster,
        has_cluster=policy.has_cluster,
        serialized_config=config.SerializeToString(),
        triggers=triggers.of(spec),
        problems=selected.problems,
        store=store,
        folder=folder,
        timeouts=policy.timeouts,
    )


def widen(job: Job, fresh: Job) -> Job | None:
    """With the nodes and pods that a plan of now has beyond it. None if there are none.

    The data sources keep their places, since a running host knows them by those.
    """
    joining = set(fresh.nodes) - set(job.nodes)
    pods = job.pods and {
        node: sorted({*job.pods.get(node, ()), *(fresh.pods or {}).get(node, ())})
        for node in (*job.nodes, *joining)
    }
    if not joining and sum(map(len, (pods or {}).values())) == sum(
        map(len, (job.pods or {}).values())
    ):
        return None
    config = TraceConfig.FromString(job.serialized_config)
    for source in fresh.config.data_sources:
        names = set(source.machine_name_filter) & joining
        if names and source.config.name != timeline.SOURCE:
            _entry_like(source, config, names).machine_name_filter.extend(sorted(names))
    return Job.model_validate(
        dict(job)
        | {
            "revision": job.revision + 1,
            "nodes": sorted({*job.nodes, *joining}),
            "on_demand_nodes": list(job.on_demand_nodes),
            "pods": pods,
            "serialized_config": config.SerializeToString(),
            "problems": [it for it in job.problems if it.node not in joining],
        }
    )


def _entry_like(
    source: TraceConfig.DataSource, config: TraceConfig, names: set[str]
) -> TraceConfig.DataSource:
    """The config's entry that differs only in its machines, which is added if there is none."""

    def bare(entry: TraceConfig.DataSource) -> TraceConfig.DataSource:
        copy = TraceConfig.DataSource.FromString(entry.SerializeToString())
        copy.ClearField("machine_name_filter")
        return copy

    for entry in config.data_sources:
        if names.isdisjoint(entry.machine_name_filter) and bare(entry) == bare(source):
            return entry
    config.data_sources.append(bare(source))
    return config.data_sources[-1]
