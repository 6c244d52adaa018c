"""Checks a session against the chart's limits, and refuses ftrace options that are unsafe."""

import re
from typing import Final, Literal

from pydantic import Field

from fleettrace.api import scalars
from fleettrace.api.base import Model, SpecError
from fleettrace.api.spec import Scope
from fleettrace_common.traces.messages import FtraceConfig, TraceConfig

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

    def check(self, config: TraceConfig, *, from_text: bool) -> None:
        sources = "spec.traceConfig" if from_text else "spec.dataSources"
        for source in config.data_sources:
            if self.data_sources and source.config.name not in self.data_sources:
                raise SpecError(
                    f"{sources if from_text else 'spec.presets, spec.dataSources'}: "
                    f"{source.config.name} is not among the chart's limits.dataSources "
                    f"({', '.join(self.data_sources)})",
                    NOT_ALLOWED,
                )
            _check_ftrace(source.config.ftrace_config, f"{sources}: ftrace_config")
        _at_most(
            "spec.traceConfig: buffers" if from_text else "spec.bufferSize",
            sum(it.size_kb for it in config.buffers) * 1024,
            self.max_buffer_size,
            "maxBufferSize",
        )
        _at_most("spec.maxSize", config.max_file_size_bytes, self.max_size, "maxSize")


def over_limit(field: str, wanted: str, most: str, value: str) -> SpecError:
    message = f"{field}: {wanted} is over the limit of {most} (the chart's limits.{value})"
    return SpecError(message, OVER_LIMIT)


def _at_most(field: str, size: int, limit: int | str | None, value: str) -> None:
    if limit is not None and size > scalars.size_in_bytes(limit):
        raise over_limit(field, scalars.show_size(size), str(limit), value)


def _check_ftrace(config: FtraceConfig, path: str) -> None:
    for field, value in config.ListFields():
        if value and (why := _REACHING.get(field.name)):
            raise SpecError(f"{path}.{field.name}: no session may set it, as {why}", NOT_ALLOWED)
    for event in config.ftrace_events:
        if not (isinstance(event, str) and _EVENT.fullmatch(event)):
            raise SpecError(f"{path}.ftrace_events: {event!r} is not GROUP/NAME, GROUP/* or NAME")
