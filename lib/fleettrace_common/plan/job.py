"""A job is everything that a host needs to record and store one session without the operator.

It is not a Kubernetes Job.
"""

import base64
import functools
import lzma
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Literal, Self

from pydantic import ConfigDict, Field

from fleettrace.api import scalars
from fleettrace.api.base import Model, SpecError, suggestion
from fleettrace.api.spec import Scope, Spec, Trigger
from fleettrace.api.status import Artifact, Problem, Recorder, TriggerStatus
from fleettrace.report import SessionId
from fleettrace_common.plan import scopes, sources, triggers
from fleettrace_common.plan.config import LONGEST_DURATION_MS, LONGEST_STOP, trace_config
from fleettrace_common.plan.limits import NOT_ALLOWED, UNLIMITED, Limits
from fleettrace_common.plan.nodes import Labels, SelectedNodes, traceable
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


class Bundled(Model):
    """What sets the bundled store apart, which is the S3 server that the chart itself runs."""

    name: str
    """The name of its StatefulSet, its volume claim and its Secret."""
    expiry: scalars.Duration
    """How long it keeps a trace. With 0s, it keeps them all."""

    @property
    def pod(self) -> str:
        return f"{self.name}-0"


class Store(Model):
    url: str
    endpoint: str | None = None
    region: str | None = None
    account: str | None = None
    """For an az:// URL, the Azure storage account."""
    ca_bundle: str | None = None
    secret_name: str | None = None
    secret_directory: str | None = None
    """The directory where pods mount the Secret `secret_name`."""
    bundled: Bundled | None = None
    credentials: dict[str, str] = Field(default_factory=dict, exclude=True, repr=False)
    """Settings that replace those in `secret_directory`. They never become part of a job."""

    @property
    def location(self) -> tuple[str | None, str | None, str]:
        """Two stores that differ only in other things have the same files."""
        return self.endpoint, self.account, f"{self.url.rstrip('/')}/"


class Webhook(Model):
    url: str | None = Field(None, repr=False)
    format: Literal["json", "teams"] = "json"
    ca_bundle: str | None = None
    secret_name: str | None = None
    secret_directory: str | None = None
    """The directory where the operator mounts the Secret `secret_name`."""


class Timeouts(Model):
    host_start: scalars.Duration = "2m"
    node_start: scalars.Duration = "30s"
    link_grace: scalars.Duration = "30s"
    disk_full: scalars.Duration = "10m"
    host_lost: scalars.Duration = "30s"
    host_renewal: scalars.Duration = "24h"
    upload: scalars.Duration = "24h"
    analysis: scalars.Duration = "5m"
    answer: scalars.Duration = "30m"
    late_spans: scalars.Duration = "7s"


class Policy(Model):
    """The installation's settings, which no session can change."""

    stores: dict[str, Store] = Field(default_factory=dict)
    external_machines: list[str] = Field(default_factory=list)
    """Machines outside the cluster. A session records one only if its nodeNames name it."""
    has_cluster: bool = True
    has_receiver: bool = False
    """Whether there is an OTLP receiver, which otlp.spans needs."""
    span_attributes: list[str] = Field(default_factory=list)
    """The attributes to record beyond the safe ones. One that ends with * is a prefix."""
    has_profiler: bool = False
    has_alerts: bool = False
    """Whether the operator takes Alertmanager's webhook, which Alert triggers need."""
    webhooks: dict[str, Webhook] = Field(default_factory=dict)
    limits: Limits = Field(default_factory=Limits)
    timeouts: Timeouts = Field(default_factory=Timeouts)

    @property
    def bundled_store(self) -> Store | None:
        return next((it for it in self.stores.values() if it.bundled), None)

    def is_in_inner_store(self, store: Store, url: str) -> bool:
        """Whether the file is that of another store, whose path lies below this store's.

        It can then look like a file of a namespace that is named like that path.
        """
        *service, own = store.location
        others = (it.location for it in self.stores.values())
        return any(
            where == service and len(path) > len(own) and url.startswith(path)
            for *where, path in others
        )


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
    """With a podSelector, the uids of the selected pods by node. Only their apps are recorded."""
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

    `pods` has the uids of the pods that match the podSelector, by node. `others` are the nodes
    that followCalls adds.
    """
    policy.limits.check_namespace(session.namespace)
    store, folder = destination(session, spec, policy)
    external = set(policy.external_machines) & set(spec.target.node_names or ()) - nodes.keys()
    selected = SelectedNodes(
        spec.target, {name: {} for name in external} | dict(nodes), pods or (), strict
    )
    config = trace_config(spec, selected, policy.limits, policy.has_cluster)
    scope = scopes.of(session.namespace, spec, policy.limits)
    if scope == "Namespace":
        scopes.check(spec, config, external)
    _check_installed(config, policy)
    triggers.tell_probes(spec, config, session.namespace if policy.has_cluster else "")
    if spec.target.follow_calls:
        followed = traceable({it: nodes.get(it, {}) for it in others})
        sources.follow(config, spec, selected.names, followed)
    if strict:
        _check_alerting(spec, policy)
    recorder = RecorderPlan() if spec.is_flight_recorder and policy.has_cluster else None
    is_unlimited = policy.limits.max_flight_recording == UNLIMITED
    if recorder and is_unlimited and config.duration_ms == LONGEST_DURATION_MS:
        recorder.endless = True
        seconds = scalars.seconds(policy.timeouts.host_renewal) + _RENEWAL_SLACK
        config.duration_ms = min(round(seconds * 1000), LONGEST_DURATION_MS)
    has_timeline = any(it.config.name == timeline.SOURCE for it in config.data_sources)
    # A node that every source's selector leaves out takes no part.
    of_nodes = [it for it in config.data_sources if it.config.name not in sources.OF_THE_HOST]
    involved = {name for it in of_nodes for name in it.machine_name_filter}
    own = {it: (pods or {}).get(it, []) for it in selected.names}
    return Job(
        session=session,
        scope=scope,
        nodes=sorted(involved),
        external_nodes=sorted(involved & external),
        pods={it: own.get(it, []) for it in involved} if spec.target.pod_selector else None,
        has_timeline=has_timeline and policy.has_cluster,
        has_cluster=policy.has_cluster,
        has_profiler=policy.has_profiler,
        span_attributes=policy.span_attributes,
        serialized_config=config.SerializeToString(),
        triggers=triggers.of(spec),
        recorder=recorder,
        keep=Keep(seconds=scalars.seconds(spec.keep), few_nodes=policy.limits.max_followed_nodes)
        if spec.keep
        else None,
        problems=selected.problems,
        store=store,
        folder=folder,
        timeouts=policy.timeouts,
    )


def _check_installed(config: TraceConfig, policy: Policy) -> None:
    names = {it.config.name for it in config.data_sources}
    for source, preset, is_there, value in (
        (otel.SPANS, "requests", policy.has_receiver, "otlp.enabled"),
        (otel.PROFILES, "profile", policy.has_profiler, "profiler.enabled"),
    ):
        if source in names and not is_there:
            message = f"spec.presets: {preset} ({source}) needs the chart's {value}=true"
            raise SpecError(message, NOT_ALLOWED)


def _check_alerting(spec: Spec, policy: Policy) -> None:
    for index, trigger in enumerate(spec.triggers):
        if trigger.alert and not policy.has_alerts:
            needs = "the chart's alerts.enabled=true" if policy.has_cluster else "Kubernetes"
            raise SpecError(f"spec.triggers[{index}]: the type Alert needs {needs}", NOT_ALLOWED)
    if spec.notify and not policy.has_cluster:
        raise SpecError("spec.notify: there are no webhooks without Kubernetes", NOT_ALLOWED)
    for name in spec.notify or ():
        if name not in policy.webhooks:
            known = f"; the chart's webhooks are {', '.join(policy.webhooks) or 'empty'}"
            hint = suggestion(name, policy.webhooks) or known
            raise SpecError(f"spec.notify: there is no webhook {name!r}{hint}", "UnknownWebhook")


def widen(job: Job, fresh: Job) -> Job | None:
    """Return `job` plus the nodes and pods that only `fresh`, a newer plan, has.

    Returns None if there are none. The data sources keep their positions in the config, because a
    running host identifies them by position.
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
