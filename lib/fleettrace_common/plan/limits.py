"""Checks a session against the chart's limits, and refuses ftrace options that are unsafe."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, Final, Literal, Self

from pydantic import Field
from pydantic.alias_generators import to_camel

from fleettrace.api import scalars
from fleettrace.api.base import Model, SpecError
from fleettrace.api.limits import NamespaceLimits
from fleettrace.api.spec import PresetName, Scope, Spec
from fleettrace_common.plan import presets
from fleettrace_common.traces.messages import DataSourceConfig, FtraceConfig, TraceConfig

OVER_LIMIT = "OverLimit"
NOT_ALLOWED = "NotAllowed"
UNLIMITED: Final = "unlimited"

_EVENT = re.compile(r"[\w-]+(/([\w-]+|\*))?", re.ASCII)

# With these options, Perfetto's own traced_probes would act outside the session, as root.
_REACHING = {
    "instance_name": "it names another's tracefs instance",
    "atrace_categories": "it runs a program on the node",
    "atrace_categories_prefer_sdk": "it runs a program on the node",
    "atrace_apps": "it runs a program on the node",
    "kprobe_events": "it changes the node's kernel",
    "enable_function_graph": "it changes the node's kernel",
    "tracefs_options": "it names files in tracefs",
    "preserve_ftrace_buffer": "it reads what others have traced",
}

AMOUNTS: Final[dict[str, Callable[[Any], float]]] = {
    "max_concurrent_sessions": int,
    "max_concurrent_answers": int,
    "max_duration": scalars.seconds,
    "max_flight_recording": lambda it: math.inf if it == UNLIMITED else scalars.seconds(it),
    "max_hosts": int,
    "max_followed_nodes": int,
    "max_buffer_size": scalars.size_in_bytes,
    "max_size": scalars.size_in_bytes,
}
"""The limits that both the cluster and a namespace can have, each with how to compare them."""
_NO_ENTRY = NamespaceLimits()


class Limits(Model):
    """The chart's `limits`. An empty list, or None, means no limit."""

    namespaces: list[str] = Field(default_factory=list)
    cluster_scope: list[str] = Field(default_factory=lambda: ["*"])
    """The namespaces that may see whole nodes. Here an empty list means none."""
    data_sources: list[str] = Field(default_factory=list)
    max_duration: scalars.Duration = "1h"
    max_flight_recording: Literal["unlimited"] | scalars.Duration = "24h"
    max_buffer_size: scalars.Size | None = None
    max_size: scalars.Size | None = None
    max_concurrent_sessions: int | None = None
    max_concurrent_answers: int = 2
    max_hosts: int = 16
    max_followed_nodes: int = 20
    per_namespace: dict[str, NamespaceLimits] = Field(default_factory=dict)
    """By namespace, with "*" for those that have no entry. It applies only through `of`."""
    _namespace: str | None = None

    def of(self, namespace: str) -> Self:
        """Return the limits of one namespace, whose entry can only narrow those of the cluster."""
        limits, entry = self.model_copy(), self.entry_of(namespace)
        limits._namespace = namespace
        for name, amount in AMOUNTS.items():
            both = (it for it in (getattr(entry, name), getattr(self, name)) if it is not None)
            setattr(limits, name, min(both, key=amount, default=None))
        return limits

    def entry_of(self, namespace: str) -> NamespaceLimits:
        return self.per_namespace.get(namespace, self.per_namespace.get("*", _NO_ENTRY))

    @property
    def entry(self) -> NamespaceLimits:
        """The entry of the namespace that `of` was given."""
        return _NO_ENTRY if self._namespace is None else self.entry_of(self._namespace)

    def chart_value(self, name: str) -> str:
        """Return the path, below the chart's `limits`, of the value that has set this field."""
        own = getattr(self.entry, name)
        if own is None or (name in AMOUNTS and own != getattr(self, name)):
            return to_camel(name)
        key = self._namespace if self._namespace in self.per_namespace else '"*"'
        return f"perNamespace.{key}.{to_camel(name)}"

    def allows(self, namespace: str) -> bool:
        return not self.namespaces or namespace in self.namespaces

    def check_namespace(self, namespace: str) -> None:
        if not self.allows(namespace):
            raise SpecError(
                f"metadata.namespace: {namespace} is not among the chart's limits.namespaces",
                NOT_ALLOWED,
            )

    def widest_scope(self, namespace: str) -> Scope:
        return "Namespace" if {"*", namespace}.isdisjoint(self.cluster_scope) else "Cluster"

    def fit(self, spec: Spec) -> Spec:
        """Lower the default sizes to the namespace's limits, so that a plain session can run."""
        hosts, lowered = spec.hosts if isinstance(spec.hosts, int) else 1, {}
        for name, limit in (
            ("buffer_size", self.entry.max_buffer_size),
            ("max_size", self.entry.max_size),
        ):
            if limit is not None and getattr(spec, name) == Spec.model_fields[name].default:
                size, most = map(scalars.size_in_bytes, (getattr(spec, name), limit))
                lowered[name] = min(size, most // hosts)
        return spec.model_copy(update=lowered)

    def lacks(self, name: Literal["stores", "webhooks", "data_sources"], item: str) -> str | None:
        """Say why the namespace may not use a store, a webhook or a data source, if it may not."""
        allowed = getattr(self.entry, name)
        return None if allowed is None or item in allowed else self._not_among(name, item)

    def refusals(self, source: DataSourceConfig) -> Iterator[str]:
        """Yield each reason why a data source may not be recorded with this config."""
        if self.data_sources and source.name not in self.data_sources:
            listed = ", ".join(self.data_sources)
            yield f"{source.name} is not among the chart's limits.dataSources ({listed})"
        if why := self.lacks("data_sources", source.name):
            yield why
        if self.entry.presets is not None:
            for part in presets.beyond(source, self.entry.presets):
                yield self._not_among("presets", part)

    def allows_preset(self, preset: PresetName) -> bool:
        return not any(any(self.refusals(it)) for it in presets.expand([preset]).values())

    def check_presets(self, spec: Spec) -> None:
        """`check` would refuse these too, but would name a data source and not the preset."""
        if (allowed := self.entry.presets) is None:
            return
        for preset in spec.presets:
            if any(any(presets.beyond(it, allowed)) for it in presets.expand([preset]).values()):
                raise SpecError(f"spec.presets: {self._not_among('presets', preset)}", NOT_ALLOWED)

    def check(self, config: TraceConfig, *, from_text: bool) -> None:
        sources = "spec.traceConfig" if from_text else "spec.dataSources"
        for source in config.data_sources:
            for why in self.refusals(source.config):
                field = sources if from_text else "spec.presets, spec.dataSources"
                raise SpecError(f"{field}: {why}", NOT_ALLOWED)
            _check_ftrace(source.config.ftrace_config, f"{sources}: ftrace_config")
        buffers = "spec.traceConfig: buffers" if from_text else "spec.bufferSize"
        self._at_most(buffers, sum(it.size_kb for it in config.buffers) * 1024, "max_buffer_size")
        self._at_most("spec.maxSize", config.max_file_size_bytes, "max_size")

    def _at_most(self, field: str, size: int, name: str) -> None:
        if (limit := getattr(self, name)) is not None and size > scalars.size_in_bytes(limit):
            raise over_limit(field, scalars.show_size(size), str(limit), self.chart_value(name))

    def _not_among(self, name: str, item: str) -> str:
        listed = ", ".join(getattr(self.entry, name)) or "none"
        return f"{item} is not among the chart's limits.{self.chart_value(name)} ({listed})"


def over_limit(field: str, wanted: str, most: str, value: str) -> SpecError:
    message = f"{field}: {wanted} is over the limit of {most} (the chart's limits.{value})"
    return SpecError(message, OVER_LIMIT)


def _check_ftrace(config: FtraceConfig, path: str) -> None:
    for field, value in config.ListFields():
        if value and (why := _REACHING.get(field.name)):
            raise SpecError(f"{path}.{field.name}: no session may set it, as {why}", NOT_ALLOWED)
    for event in config.ftrace_events:
        if not (isinstance(event, str) and _EVENT.fullmatch(event)):
            raise SpecError(f"{path}.ftrace_events: {event!r} is not GROUP/NAME, GROUP/* or NAME")
