import os
import sys
from pathlib import Path

import pytest

from fleettrace.messages import MeminfoCounters, SysStatsConfig
from fleettrace_probes import counters, sampling
from fleettrace_probes.processes import Process
from fleettrace_probes.system_info import parse_cpuinfo
from tests.support import trace_processor, traces
from tests.support.clients import config, until

STAT = b"""cpu  9 9 9 9 9 9 9 9 0 0
cpu0 1 2 3 4 5 6 7 8 0 0
cpu3 10 0 0 40 0 0 0 0 0 0
intr 12 0 5 7
processes 99
softirq 3 1 0 2
"""


def test_stat():
    stats = counters.parse_stat(STAT, [])
    tick = counters.NS_PER_TICK
    assert [(it.cpu_id, it.user_ns, it.idle_ns, it.steal_ns) for it in stats.cpu_stat] == [
        (0, tick, 4 * tick, 8 * tick),
        (3, 10 * tick, 40 * tick, 0),
    ]
    assert [(it.irq, it.count) for it in stats.num_irq] == [(1, 5), (2, 7)]
    assert (stats.num_forks, stats.num_irq_total, stats.num_softirq_total) == (99, 12, 3)
    only_forks = counters.parse_stat(STAT, [SysStatsConfig.STAT_FORK_COUNT])
    assert [field.name for field, _ in only_forks.ListFields()] == ["num_forks"]


def test_meminfo_names_map_to_perfettos_and_unknown_ones_are_passed_over():
    text = b"MemTotal:  100 kB\nActive(anon):  7 kB\nCommitted_AS: 3 kB\nNotYetInvented: 1 kB\n"
    found = counters.meminfo(SysStatsConfig()).parse(text)
    assert {MeminfoCounters.Name(it["key"]): it["value"] for it in found} == {
        "MEMINFO_MEM_TOTAL": 100,
        "MEMINFO_ACTIVE_ANON": 7,
        "MEMINFO_COMMITED_AS": 3,
    }


def test_cpuinfo_without_model_names():
    assert parse_cpuinfo(b"processor\t: 0\nBogoMIPS\t: 50\n\nprocessor\t: 2\n") == {
        0: "unknown",
        2: "unknown",
    }


@pytest.mark.parametrize(
    ("line", "recorded"),
    [
        (b"/bin/db\0--password=x\0", ["/bin/db"]),
        (b"db: user password=x\0", ["db:"]),
        (b"", ["a) (b\ufffd"]),
    ],
)
def test_a_process_is_named_without_its_arguments(tmp_path, line, recorded):
    directory = tmp_path / "7"
    directory.mkdir()
    (directory / "stat").write_bytes(b"7 (a) (b\xff) S 3" + b" 0" * 40)
    (directory / "status").write_bytes(b"Uid:\t4294967294\t0\nNSpid:\t7\t1\n")
    (directory / "cmdline").write_bytes(line)
    described = Process.read(7, str(tmp_path)).describe(arguments=False, age=False)
    assert (described.cmdline, described.ppid, described.nspid) == (recorded, 3, [1])
    assert Process.read(8, str(tmp_path)) is None


SOURCES = """
data_sources { config { name: "linux.system_info" } }
data_sources { config { name: "linux.sys_stats" sys_stats_config {
  meminfo_period_ms: 50 vmstat_period_ms: 50 vmstat_counters: VMSTAT_PGFAULT stat_period_ms: 20
  meminfo_counters: MEMINFO_MEM_TOTAL psi_period_ms: 50 cpufreq_period_ms: 50 diskstat_period_ms: 50
} } }
data_sources { config { name: "linux.process_stats" process_stats_config {
  proc_stats_poll_ms: 100
} } }
"""


@pytest.mark.parametrize("flags", [[], ["--record-arguments"]])
async def test_the_real_proc_as_trace_processor_sees_it(daemons, host, flags):
    daemons.start("probes", *flags, PERFETTO_PRODUCER_SOCK_NAME=host.unix)
    consumer = await host.consumer()
    await consumer.wait_for_source("linux.system_info")
    await consumer.enable(config(SOURCES))
    hog = "import sys; data = b'x' * (64 << 20); print(flush=True); sys.stdin.read()"
    child = daemons.spawn(sys.executable, "-c", hog, "hunter2", stdin=-1, stdout=-1)
    child.stdout.readline()
    content = b""

    async def sampled():
        nonlocal content
        await consumer.flush()
        content += await consumer.read()
        stats = (it for packet in traces.packets(content) for it in packet.process_stats.processes)
        return any(it.pid == child.pid and it.rss_anon_kb > 64 << 10 for it in stats)

    await until(sampled)
    content += await consumer.finish()
    assert (b"hunter2" in content) == bool(flags)
    total_kb = int(Path("/proc/meminfo").read_text().split()[1])
    with trace_processor.opened(content) as trace:
        assert trace.faults() == {}
        counter = "from counter c join {}counter_track t on t.id = c.track_id"
        assert (
            trace.value(f"select max(value) {counter.format('')} where t.name = 'MemTotal'")
            == total_kb * 1024
        )
        name, parent = trace.rows(
            "select p.name, q.pid from process p join process q on q.upid = p.parent_upid"
            f" where p.pid = {child.pid}"
        )[-1]
        assert (name, parent) == (sys.executable, os.getpid())
        has_pressure = "psi.cpu.some" in trace.column("select name from counter_track")
        assert has_pressure == bool(sampling.read("/proc/pressure/cpu"))
        assert trace.value("select count(*) from cpu where processor != ''") == os.cpu_count()
        assert trace.value(f"select count(*) {counter.format('')} where t.name = 'pgfault'") > 0


def test_diskstats_of_old_and_new_kernels():
    text = b"""\
   7 0 loop0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0
   8 0 sda 1 2 3 4 5 6 7 8 9 10 11
 259 0 nvme0n1 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17
"""
    old, new = counters.parse_diskstats(text).disk_stat
    assert (old.device_name, old.read_sectors, old.write_time_ms, old.flush_count) == (
        "sda",
        3,
        8,
        0,
    )
    assert (new.discard_sectors, new.discard_time_ms, new.flush_count, new.flush_time_ms) == (
        14,
        15,
        16,
        17,
    )
