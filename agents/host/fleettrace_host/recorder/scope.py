"""Limits a session's data sources to its pods and, with scope: Namespace, to its namespace."""

from fleettrace_common.plan.job import Job
from fleettrace_common.sources import otel, probe_options, scoping
from fleettrace_common.traces.messages import DataSourceConfig
from fleettrace_common.wire.producer_pb2 import Descriptor, SourceConfig
from fleettrace_host.machines.machine import HOST_ID, Machine
from fleettrace_host.service.session import Session

REFUSAL = (
    "its agent cannot keep to one namespace, because it has the stock probes or is of an earlier "
    "release; ask the cluster's admin"
)


def disqualifies(source: Descriptor, job: Job) -> bool:
    """Whether a node that offers this data source must stay out of the session."""
    is_of_an_agent = source.name in probe_options.SOURCES
    return bool(job.only_namespace) and is_of_an_agent and not source.keeps_to_namespace


def admits(source: Descriptor, machine: Machine, job: Job) -> bool:
    """Apps need not know of a scope, since a relay offers only those of the job's pods."""
    if not job.only_namespace or machine.id == HOST_ID:
        return True
    return source.keeps_to_namespace or source.name == scoping.APPS


def restrict(config: DataSourceConfig, machine: Machine, job: Job) -> None:
    if config.name in otel.PROFILER_SOURCES and job.pods is not None:
        otel.restrict_to_pods(config, job.pods.get(machine.name, ()))
    if job.only_namespace:
        config.MergeFromString(SourceConfig(only_namespace=job.only_namespace).SerializeToString())


def stop_outdated(session: Session, earlier: Job, job: Job) -> None:
    """Stop the profilers on the nodes whose selected pods have changed, to be set up anew."""
    for instance in list(session.sources.instances):
        node = instance.producer.machine.name
        has_changed = (earlier.pods or {}).get(node) != (job.pods or {}).get(node)
        if has_changed and instance.source.name in otel.PROFILER_SOURCES:
            instance.stop()
