"""linux.sys_stats: the system's counters, each file at its own period."""

import asyncio
import os
from collections import defaultdict
from collections.abc import Callable

from fleettrace.messages import DataSourceConfig, SysStats
from fleettrace.producer import DataSource
from fleettrace_probes import counters, sampling

_Reader = Callable[[], SysStats]


class SysStatsSource(DataSource):
    name = "linux.sys_stats"

    async def record(self) -> None:
        config = DataSourceConfig.FromString(self.config).sys_stats_config
        meminfo, vmstat = counters.meminfo(config), counters.vmstat(config)
        readers: dict[str, _Reader] = {
            "meminfo_period_ms": lambda: SysStats(
                meminfo=meminfo.parse(sampling.read("/proc/meminfo"))
            ),
            "vmstat_period_ms": lambda: SysStats(
                vmstat=vmstat.parse(sampling.read("/proc/vmstat"))
            ),
            "stat_period_ms": lambda: counters.parse_stat(
                sampling.read("/proc/stat"), config.stat_counters
            ),
            "diskstat_period_ms": lambda: counters.parse_diskstats(
                sampling.read("/proc/diskstats")
            ),
            "psi_period_ms": _pressure,
            "cpufreq_period_ms": _frequencies,
        }
        by_period: defaultdict[int, list[_Reader]] = defaultdict(list)
        for field, period in config.ListFields():
            if field.name in readers and period:
                by_period[period].append(readers[field.name])
            elif field.name.endswith("_period_ms") and period:
                self.fall_short(f"{field.name} is not supported")
        await asyncio.gather(*(self._poll(*entry) for entry in by_period.items()))

    async def _poll(self, period_ms: int, readers: list[_Reader]) -> None:
        async for _ in sampling.beats(period_ms):
            packet = sampling.packet()
            for reader in readers:
                packet.sys_stats.MergeFrom(reader())
            await self.writer.send(packet.SerializeToString())


def _pressure() -> SysStats:
    stats = SysStats()
    for resource in ("cpu", "io", "memory"):
        for kind, total in counters.parse_pressure(
            sampling.read(f"/proc/pressure/{resource}")
        ).items():
            stats.psi.add(resource=f"PSI_RESOURCE_{resource}_{kind}".upper(), total_ns=total)
    return stats


def _frequencies() -> SysStats:
    """By CPU number, with 0 for one that is offline. Most virtual machines have none at all."""
    file = "/sys/devices/system/cpu/cpu{}/cpufreq/scaling_cur_freq"
    texts = (
        sampling.read(file.format(cpu)).strip() for cpu in range(os.sysconf("SC_NPROCESSORS_CONF"))
    )
    kilohertz = [int(text) if text.isdigit() else 0 for text in texts]
    return SysStats(cpufreq_khz=kilohertz if any(kilohertz) else None)
