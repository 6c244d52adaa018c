"""The presets, as DataSourceConfigs in proto JSON."""

from collections.abc import Iterable
from typing import Any

from google.protobuf import json_format

from fleettrace.api.spec import PresetName
from fleettrace.messages import DataSourceConfig

DEFAULT: tuple[PresetName, ...] = ("system", "processes")


def _names(**more: object) -> dict[str, dict[str, Any]]:
    """What gives a pid a name and a pod."""
    processes = {"processStatsConfig": {"scanAllProcessesOnStart": True, **more}}
    return {"linux.process_stats": processes, "k8s.containers": {}}


def _ftrace(*events: str) -> dict[str, Any]:
    return {"ftraceConfig": {"ftraceEvents": list(events)}}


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
    "scheduling": {
        "linux.ftrace": _ftrace(
            "sched/sched_switch",
            "sched/sched_waking",
            "sched/sched_wakeup_new",
            "sched/sched_process_free",
            "task/task_newtask",
            "task/task_rename",
        ),
        **_names(recordThreadNames=True),
    },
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
}


def expand(presets: Iterable[PresetName]) -> dict[str, DataSourceConfig]:
    """One config for each data source, holding what all of these presets ask of it."""
    merged: dict[str, DataSourceConfig] = {}
    for preset in dict.fromkeys(presets):
        for name, fields in _PRESETS[preset].items():
            config = merged.setdefault(name, DataSourceConfig(name=name))
            config.MergeFrom(json_format.ParseDict(fields, DataSourceConfig()))
    return merged


def default_config(source_name: str) -> DataSourceConfig:
    """As the first preset that has this source configures it. Most record nothing without."""
    for preset, sources in _PRESETS.items():
        if source_name in sources:
            return expand([preset])[source_name]
    return DataSourceConfig(name=source_name)
