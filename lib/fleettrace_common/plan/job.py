"""A job is everything that a host needs to record and store one session without the operator.

It is not a Kubernetes Job.
"""

import base64
import functools
import lzma
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Self

from pydantic import ConfigDict, Field

from fleettrace.api import scalars
from fleettrace.api.base import Model
from fleettrace.api.spec import Scope, Spec, Trigger
from fleettrace.api.status import Artifact, Problem, Recorder, TriggerStatus
from fleettrace.report import SessionId
from fleettrace_common.plan import scopes, sources, triggers
from fleettrace_common.plan.config import LONGEST_DURATION_MS, LONGEST_STOP, trace_config
from fleettrace_common.plan.limits import UNLIMITED
from fleettrace_common.plan.nodes import Labels, SelectedNodes, traceable
from fleettrace_common.plan.policy import Bundled as Bundled  # Released programs find these here.
from fleettrace_common.plan.policy import Policy as Policy
from fleettrace_common.plan.policy import Store as Store
from fleettrace_common.plan.policy import Timeouts as Timeouts
from fleettrace_common.plan.policy import Webhook as Webhook
from fleettrace_common.sources import otel, probe_options, timeline
from fleettrace_common.traces.messages import DataSourceConfig, TraceConfig

SOURCES_START = 5
"""The most seconds that the host waits for data sources to start before it counts the duration."""

CLOCK_SETTING = 10
"""The most seconds that one of several hosts tries to read the session's clock before it starts."""

WAITING_SNAPSHOTS = 3
"""How many snapshots a host keeps on its disk while they wait to be uploaded."""

ANALYSIS_MEMORY = 256 << 20
"""The most bytes that the process which analyses a trace in a host pod may allocate."""

_FETCHING_TIME = 1800
"""The most seconds for which the nodes' histories can be fetched after the session's end."""

_RENEWAL_SLACK = 3600
"""The seconds for which a host of an endless session records on if no operator renews it."""


class Share(Model):
    """The part of a session that one of its several hosts records: a range of node names."""

    number: int
    """The host's number, counted from 1."""
    count: int
    first: str
    until: str | None = None
    """The first name that is beyond the range."""

    def has(self, node: str) -> bool:
        return self.first <= node and (self.until is None or node < self.until)


class RecorderPlan(Model):
    """What a flight recorder's host knows beyond its own recording."""

    endless: bool = False
    """Whether the session runs until it is stopped. Each maxCount is then a daily limit."""
    so_far: Recorder = Field(default_factory=Recorder)
    snapshots: list[Artifact] = Field(default_factory=list)
    """What the session's earlier hosts have stored, as far as its status lists it."""
    triggers: list[TriggerStatus] = Field(default_factory=list)
    problems: list[Problem] = Field(default_factory=list)


class Keep(Model):
    """The history that the nodes hold."""

    seconds: float
    few_nodes: int
    """A snapshot of a session with no more nodes than this has them all."""


class Room(Model):
    """What one host may store, out of its namespace's maxStoredSize. See room.py."""

    size: int
    limit: str
    """The namespace's maxStoredSize."""
    chart_value: str
    lowers_max_size: bool = False

    def __str__(self) -> str:
        return (
            f"its host may store {scalars.show_size(self.size)} of the namespace's {self.limit} "
            f"(the chart's limits.{self.chart_value})"
        )


class Job(Model):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    session: SessionId
    scope: Scope = "Cluster"
    share: Share | None = None
    """Which of the session's nodes this job covers, if the session has several hosts."""
    revision: int = 0
    """How many times the operator has changed the job, for example to add nodes or pods."""
    nodes: list[str]
    on_demand_nodes: list[str] = Field(default_factory=list)
    """The nodes that had no standing agent when they were selected."""
    external_nodes: list[str] = Field(default_factory=list)
    """The machines outside the cluster, which connect through the gateway."""
    absent_nodes: dict[str, str] = Field(default_factory=dict)
    """The nodes whose agents are not expected to connect, each with the reason.

    The host starts without them. They can still join later.
    """
    pods: dict[str, list[str]] | None = None
    """With a podSelector or scope: Namespace, the uids of the pods whose apps are recorded.

    They are by node. An empty list marks a node that followCalls has added.
    """
    has_timeline: bool = False
    """Whether an operator will send the host the data for k8s.events."""
    has_cluster: bool = True
    """Whether there is an operator, which can recover the trace if the host is lost."""
    has_profiler: bool = False
    """Whether a profiler is started on the nodes whose data sources need one."""
    absent_profilers: dict[str, str] = Field(default_factory=dict)
    """The nodes whose profilers are not expected to connect, each with the reason."""
    span_attributes: list[str] = Field(default_factory=list)
    serialized_config: bytes
    triggers: list[Trigger] = Field(default_factory=list)
    recorder: RecorderPlan | None = None
    """It is set if another host takes over when this one ends before its session does."""
    keep: Keep | None = None
    former_nodes: list[str] = Field(default_factory=list)
    """The nodes that only an earlier host recorded. Their histories can still be fetched."""
    problems: list[Problem]
    store: Store
    folder: str
    """The path below the store's URL where the session's files go."""
    room: Room | None = None
    timeouts: Timeouts

    @functools.cached_property
    def config(self) -> TraceConfig:
        return TraceConfig.FromString(self.serialized_config)

    @functools.cached_property
    def cluster_nodes(self) -> frozenset[str]:
        return frozenset(self.nodes) - frozenset(self.external_nodes)

    @functools.cached_property
    def span_nodes(self) -> frozenset[str]:
        """The nodes whose OpenTelemetry spans are recorded."""
        return self._nodes_of(lambda it: it.name == otel.SPANS)

    @functools.cached_property
    def profiled_nodes(self) -> frozenset[str]:
        """The nodes that get a profiler."""
        wanted = self._nodes_of(otel.uses_profiler) if self.has_profiler else frozenset()
        return wanted & self.cluster_nodes

    @property
    def only_namespace(self) -> str | None:
        """The one namespace that the session may name, or None if it may name all."""
        return self.session.namespace if self.scope == "Namespace" else None

    @property
    def host_number(self) -> int | None:
        return self.share.number if self.share else None

    @property
    def takeovers(self) -> int:
        """How many host pods came before this job's."""
        return self.recorder.so_far.takeovers if self.recorder else 0

    @property
    def is_endless(self) -> bool:
        return self.recorder is not None and self.recorder.endless

    def is_stopped_by(self, statuses: Iterable[TriggerStatus]) -> bool:
        """Whether a trigger has fired whose action is Stop."""
        fired = {it.name for it in statuses if it.fired}
        return any(it.action == "Stop" and it.name in fired for it in self.triggers)

    @property
    def buffer_size(self) -> int:
        return sum(it.size_kb for it in self.config.buffers) * 1024

    @property
    def has_spans(self) -> bool:
        return any(it.config.name == otel.SPANS for it in self.config.data_sources)

    @property
    def has_calls(self) -> bool:
        return any(it.config.name == probe_options.CALLS for it in self.config.data_sources)

    @property
    def ring_copies(self) -> int:
        """How many snapshots can be in memory at once. With spans, each waits for late ones."""
        return WAITING_SNAPSHOTS if self.has_spans or self.keep else 1

    def _nodes_of(self, matches: Callable[[DataSourceConfig], bool]) -> frozenset[str]:
        entries = (it for it in self.config.data_sources if matches(it.config))
        return frozenset(self.nodes) & {name for it in entries for name in it.machine_name_filter}

    @property
    def time_for_other_hosts(self) -> float:
        """The most seconds that a host whose nodes are ready waits for the session's others."""
        timeouts = (self.timeouts.host_start, self.timeouts.node_start)
        return sum(map(scalars.seconds, timeouts)) + CLOCK_SETTING if self.share else 0

    @property
    def recording_time(self) -> float:
        """The most seconds from the host's start to the end of its recording."""
        # The last flush and the stop can each wait twice for a link to reconnect.
        cuts = 4 * scalars.seconds(self.timeouts.link_grace)
        waiting = scalars.seconds(self.timeouts.node_start) + SOURCES_START + cuts
        waiting += scalars.seconds(self.timeouts.late_spans) * self.has_spans
        waiting += self.time_for_other_hosts + CLOCK_SETTING * bool(self.share)
        waiting += _FETCHING_TIME * bool(self.keep)
        return waiting + self.config.duration_ms / 1000 + LONGEST_STOP

    @property
    def storing_time(self) -> float:
        """The most seconds from the end of the recording until the host has a result."""
        timeouts = self.timeouts
        return sum(map(scalars.seconds, (timeouts.disk_full, timeouts.upload, timeouts.analysis)))

    def pack(self) -> str:
        """Compress the job into text that fits a pod's annotation, even with thousands of nodes."""
        content = self.model_dump_json().encode()
        return base64.b64encode(lzma.compress(content, preset=1)).decode()

    @classmethod
    def unpack(cls, packed: str) -> Self:
        return cls.model_validate_json(lzma.decompress(base64.b64decode(packed)))


def destination(session: SessionId, spec: Spec, policy: Policy) -> tuple[Store, str]:
    """Return the session's store and its folder in it. Raises SpecError for an unknown store."""
    return policy.store_named(spec.storage.store, session.namespace), _folder(session, spec)


def _folder(session: SessionId, spec: Spec) -> str:
    parts = (session.namespace, spec.storage.prefix.strip("/"), session.name, session.uid)
    return "/".join(filter(None, parts))


def host_folder(folder: str, number: int | None) -> str:
    """Return where one host stores its files. Each of several hosts has a subfolder."""
    return f"{folder}/host-{number:02}" if number else folder


def takeover_folder(folder: str, takeovers: int) -> str:
    """A host that takes over has a subfolder, since one that was only cut off may still write."""
    return f"{folder}/takeover-{takeovers:02}" if takeovers else folder


def make(
    session: SessionId,
    spec: Spec,
    policy: Policy,
    nodes: Mapping[str, Labels],
    pods: Mapping[str, list[str]] | None = None,
    *,
    strict: bool = True,
    others: Collection[str] = (),
) -> Job:
    """Plan a session's job. Raises SpecError if the session cannot be recorded.

    `pods` has, by node, the uids of the pods that match the podSelector, or else with scope:
    Namespace those of the namespace. `others` are the nodes that followCalls adds.
    """
    limits = policy.limits.of(session.namespace)
    limits.check_namespace(session.namespace)
    policy.check_storage(spec.storage.store, session.namespace, _folder(session, spec))
    store, folder = destination(session, spec, policy)
    external = set(policy.external_machines) & set(spec.target.node_names or ()) - nodes.keys()
    selected = SelectedNodes(
        spec.target, {name: {} for name in external} | dict(nodes), pods or (), strict
    )
    config = trace_config(spec, selected, limits, policy.has_cluster)
    scope = scopes.of(session.namespace, spec, limits)
    if scope == "Namespace":
        scopes.check(spec, config, external, policy.has_cluster)
    policy.check_installed(config)
    triggers.tell_probes(spec, config, session.namespace if policy.has_cluster else "")
    if spec.target.follow_calls:
        followed = traceable({it: nodes.get(it, {}) for it in others})
        sources.follow(config, spec, selected.names, followed)
    if strict:
        policy.check_alerting(spec, session.namespace)
    recorder = RecorderPlan() if spec.is_flight_recorder and policy.has_cluster else None
    is_unlimited = limits.max_flight_recording == UNLIMITED
    if recorder and is_unlimited and config.duration_ms == LONGEST_DURATION_MS:
        recorder.endless = True
        seconds = scalars.seconds(policy.timeouts.host_renewal) + _RENEWAL_SLACK
        config.duration_ms = min(round(seconds * 1000), LONGEST_DURATION_MS)
    has_timeline = any(it.config.name == timeline.SOURCE for it in config.data_sources)
    # A node that every source's selector leaves out takes no part.
    of_nodes = [it for it in config.data_sources if it.config.name not in sources.OF_THE_HOST]
    involved = {name for it in of_nodes for name in it.machine_name_filter}
    own = None
    if spec.target.pod_selector or scope == "Namespace":
        own = {it: pods[it] for it in involved.intersection(selected.names) if pods and it in pods}
        own |= {it: [] for it in involved.difference(selected.names)}
    return Job(
        session=session,
        scope=scope,
        nodes=sorted(involved),
        external_nodes=sorted(involved & external),
        pods=own,
        has_timeline=has_timeline and policy.has_cluster,
        has_cluster=policy.has_cluster,
        has_profiler=policy.has_profiler,
        span_attributes=policy.span_attributes,
        serialized_config=config.SerializeToString(),
        triggers=triggers.of(spec),
        recorder=recorder,
        keep=Keep(seconds=scalars.seconds(spec.keep), few_nodes=limits.max_followed_nodes)
        if spec.keep
        else None,
        problems=selected.problems,
        store=store,
        folder=folder,
        timeouts=policy.timeouts,
    )


def widen(job: Job, fresh: Job) -> Job | None:
    """Return `job` plus the nodes and pods that only `fresh`, a newer plan, has.

    Returns None if there are none. The data sources keep their positions in the config, because a
    running host identifies them by position.
    """
    joining = set(fresh.nodes) - set(job.nodes)
    pods, more = job.pods, fresh.pods or {}
    if pods is not None:
        pods = {it: sorted({*pods.get(it, ()), *more.get(it, ())}) for it in pods | more}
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
    """Find the config's entry that equals `source` but for its machines, or add one."""

    def bare(entry: TraceConfig.DataSource) -> TraceConfig.DataSource:
        copy = TraceConfig.DataSource.FromString(entry.SerializeToString())
        copy.ClearField("machine_name_filter")
        return copy

    for entry in config.data_sources:
        if names.isdisjoint(entry.machine_name_filter) and bare(entry) == bare(source):
            return entry
    config.data_sources.append(bare(source))
    return config.data_sources[-1]
