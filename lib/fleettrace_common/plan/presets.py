"""The presets, as DataSourceConfigs in proto JSON."""

import typing
from collections.abc import Iterable, Iterator
from typing import Any

from google.protobuf import json_format

from fleettrace.api.spec import PresetName
from fleettrace_common.sources import otel, probe_options
from fleettrace_common.traces.messages import DataSourceConfig

DEFAULT: tuple[PresetName, ...] = ("system", "processes")


def _names(**more: object) -> dict[str, dict[str, Any]]:
    """Return the data sources that let a trace show each process's name and pod."""
    processes = {"processStatsConfig": {"scanAllProcessesOnStart": True, **more}}
    return {"linux.process_stats": processes, "k8s.containers": {}}


def _ftrace(*events: str) -> dict[str, Any]:
    return {
        "ftraceConfig": {"ftraceEvents": list(events)},
        "legacyConfig": probe_options.EVENTS_REQUIRED,
    }


_SCHEDULING = {
    "linux.ftrace": _ftrace(
        "sched/sched_switch",
        "sched/sched_waking",
        "sched/sched_wakeup_new",
        "sched/sched_process_free",
        "task/task_newtask",
        "task/task_rename",
    ),
    **_names(recordThreadNames=True),
}
_PRESETS: dict[PresetName, dict[str, dict[str, Any]]] = {
    "system": {
        "linux.sys_stats": {
            "sysStatsConfig": {
                "statPeriodMs": 250,
                "statCounters": ["STAT_CPU_TIMES", "STAT_FORK_COUNT"],
                "meminfoPeriodMs": 250,
                "meminfoCounters": [
                    f"MEMINFO_{it}"
                    for it in ("MEM_TOTAL", "MEM_FREE", "MEM_AVAILABLE", "CACHED", "DIRTY")
                ],
                "psiPeriodMs": 250,
                "cpufreqPeriodMs": 250,
                "vmstatPeriodMs": 250,
                "vmstatCounters": [
                    f"VMSTAT_{it}" for it in ("PGFAULT", "PGMAJFAULT", "PSWPIN", "PSWPOUT")
                ],
            }
        },
        "linux.system_info": {},
        "k8s.events": {},
    },
    "processes": {**_names(procStatsPollMs=1000), "k8s.events": {}},
    "scheduling": _SCHEDULING,
    "network": {
        "linux.ftrace": _ftrace(
            "net/net_dev_xmit",
            "net/netif_receive_skb",
            "sock/inet_sock_set_state",
            "tcp/tcp_retransmit_skb",
        ),
        **_names(),
    },
    "disk": {
        "linux.ftrace": _ftrace("block/block_rq_issue", "block/block_rq_complete"),
        "linux.sys_stats": {"sysStatsConfig": {"diskstatPeriodMs": 250, "psiPeriodMs": 250}},
        **_names(),
    },
    # Unlike the C++ SDK, the C and Rust ones enable no category by default.
    "apps": {
        "track_event": {"trackEventConfig": {"enabledCategories": ["*"]}},
        **_names(procStatsPollMs=1000),
    },
    "calls": {probe_options.CALLS: {}, **_SCHEDULING},
    "requests": {otel.SPANS: {}, **_SCHEDULING},
    "profile": {otel.PROFILES: {}, **_names(procStatsPollMs=1000, recordThreadNames=True)},
}


def expand(presets: Iterable[PresetName]) -> dict[str, DataSourceConfig]:
    """Return one config for each data source, merging what these presets set for it."""
    merged: dict[str, DataSourceConfig] = {}
    parts: list[tuple[str, dict[str, Any]]] = []
    for part in (it for preset in presets for it in _PRESETS[preset].items()):
        if part not in parts:  # Presets share parts, and merging repeats lists.
            parts.append(part)
            name, fields = part
            config = merged.setdefault(name, DataSourceConfig(name=name))
            config.MergeFrom(json_format.ParseDict(fields, DataSourceConfig()))
    return merged


def beyond(config: DataSourceConfig, allowed: Iterable[PresetName]) -> Iterator[str]:
    """Yield each part of a config that these presets do not record.

    That is its data source, a kernel event, or an option that only other presets set.
    """
    if not (own := expand(allowed).get(config.name)):
        yield config.name
        return
    events = own.ftrace_config.ftrace_events
    known = {*events, *(it.partition("/")[2] for it in events)}
    asked = (*config.ftrace_config.ftrace_events, *config.ftrace_config.syscall_events)
    yield from (f"the kernel event {it}" for it in asked if it not in known)
    of_others = _options(expand(typing.get_args(PresetName))[config.name]) - _options(own)
    yield from (f"the option {it}" for it in sorted(_options(config) & of_others))


def _options(config: DataSourceConfig) -> set[str]:
    return {
        f"{group.name}.{option.name}"
        for group, options in config.ListFields()
        if hasattr(options, "ListFields")
        for option, value in options.ListFields()
        if value
    }


def default_config(source_name: str) -> DataSourceConfig:
    """Return the source's config from the first preset that includes it.

    Most data sources record nothing with an empty config.
    """
    for preset, sources in _PRESETS.items():
        if source_name in sources:
            return expand([preset])[source_name]
    return DataSourceConfig(name=source_name)
