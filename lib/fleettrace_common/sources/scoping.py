"""What can be recorded with scope: Namespace, and how a data source is told of it."""

from collections.abc import Iterator

from fleettrace_common.sources import otel, probe_options
from fleettrace_common.traces.messages import DataSourceConfig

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

_SOURCES = (*probe_options.SOURCES, *otel.PROFILER_SOURCES, otel.SPANS, probe_options.K8S_EVENTS)
_SHORT_NAMES = frozenset(it.partition("/")[2] for it in EVENTS)


def refusals(config: DataSourceConfig) -> Iterator[str]:
    """Yield the reason for each part of a config that could name another namespace."""
    if config.name not in (*_SOURCES, APPS):
        yield f"fleettrace does not know what the data source {config.name} records"
    for event in config.ftrace_config.ftrace_events:
        if event not in EVENTS and event not in _SHORT_NAMES:
            yield f"the kernel event {event} is not a preset's, and can show any pod's data"
    if config.ftrace_config.syscall_events:
        yield "syscall_events shows every pod's system calls"
