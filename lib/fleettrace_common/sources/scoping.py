"""What can be recorded with scope: Namespace, and what stands for the names that it hides."""

import re
from collections.abc import Iterator

from fleettrace_common.sources import otel, probe_options
from fleettrace_common.traces.messages import DataSourceConfig, TraceConfig

NODE_PROGRAMS, UNPLACED = "node programs", "unplaced task"
"""Like `other_pod`, these stand for a task's name, which has at most 15 characters."""

APPS = "track_event"
"""Only the namespace's own pods are asked for it, so it needs to know of no scope."""

EVENTS = frozenset(
    {
        "block/block_rq_complete",
        "block/block_rq_issue",
        "net/net_dev_xmit",
        "net/netif_receive_skb",
        "sched/sched_process_free",
        "sched/sched_switch",
        "sched/sched_wakeup_new",
        "sched/sched_waking",
        "sock/inet_sock_set_state",
        "task/task_newtask",
        "task/task_rename",
        "tcp/tcp_retransmit_skb",
    }
)
"""The kernel events of the presets. The probes know which of their fields can name something."""

_ATTRIBUTE = "fleettrace.only_namespace"
_OTHER_POD = re.compile(r"other pod (\d+)")
_IN_WORDS = {NODE_PROGRAMS: "the node's own programs", UNPLACED: "tasks of an unknown owner"}
_OTHER_POD_IN_WORDS = "a pod of another namespace"
_SOURCES = (*probe_options.SOURCES, *otel.PROFILER_SOURCES, otel.SPANS, probe_options.K8S_EVENTS)
_SHORT_NAMES = frozenset(it.partition("/")[2] for it in EVENTS)


def label(config: TraceConfig, namespace: str) -> None:
    """Let the trace itself say that it has one namespace, so that its analysis knows."""
    if config.builtin_data_sources.disable_trace_config:
        config.builtin_data_sources.ClearField("disable_trace_config")
    config.trace_attributes.attribute.add(key=_ATTRIBUTE, string_value=namespace)


def is_labelled(config: TraceConfig) -> bool:
    return any(it.key == _ATTRIBUTE for it in config.trace_attributes.attribute)


def other_pod(number: int) -> str:
    return f"other pod {number % 100_000}"


def in_words(task_name: str) -> str | None:
    """Return what findings call the owner of a task whose name is hidden, or else None."""
    pod = _OTHER_POD.fullmatch(task_name)
    return f"{_OTHER_POD_IN_WORDS} (#{pod[1]})" if pod else _IN_WORDS.get(task_name)


def is_other_pod(name: str) -> bool:
    """`name` is a finding's."""
    return name.startswith(_OTHER_POD_IN_WORDS)


def is_hidden(name: str) -> bool:
    return is_other_pod(name) or name in _IN_WORDS.values()


def refusals(config: DataSourceConfig) -> Iterator[str]:
    """Yield the reason for each part of a config that could name another namespace."""
    if config.name not in (*_SOURCES, APPS):
        yield f"fleettrace does not know what the data source {config.name} records"
    for event in config.ftrace_config.ftrace_events:
        if event not in EVENTS and event not in _SHORT_NAMES:
            yield f"the kernel event {event} is not a preset's, and can show any pod's data"
    if config.ftrace_config.syscall_events:
        yield "syscall_events shows every pod's system calls"
