"""Perfetto's own programs in place of ours. These need PERFETTO_BIN."""

import subprocess

import pytest

from tests.support import trace_processor, traces
from tests.support.daemons import stock, until

CONFIG = """
buffers { size_kb: 8192 }
duration_ms: 1000
trace_all_machines: true
data_sources { config { name: "linux.sys_stats" sys_stats_config {
  stat_period_ms: 50 stat_counters: STAT_CPU_TIMES
} } }
data_sources { config { name: "linux.process_stats" process_stats_config {
  scan_all_processes_on_start: true record_thread_names: true
} } }
"""


def perfetto(daemons, *flags, config=None, check=True):
    command = [stock("perfetto"), *flags, *(["--txt", "-c", "-"] if config else [])]
    return subprocess.run(
        command,
        env=daemons.env,
        input=config,
        capture_output=True,
        text=True,
        timeout=60,
        check=check,
    )


def wait_for_source(daemons, name, count=1):
    until(lambda: perfetto(daemons, "--query").stdout.count(f"\n{name} ") == count)


@pytest.mark.parametrize("probes", ["ours", "stock"])
@pytest.mark.parametrize("relay", ["ours", "stock"])
@pytest.mark.parametrize("host", ["ours", "stock"])
def test_any_mix_of_daemons_records_both_machines(daemons, tmp_path, host, relay, probes):
    stock("perfetto")
    daemons.traced(host)
    daemons.start("probes", kind=probes)
    daemons.relay("node", relay)
    daemons.probes("node", kind=probes)
    wait_for_source(daemons, "linux.process_stats", 2)
    wait_for_source(daemons, "linux.sys_stats", 2)
    perfetto(daemons, "-o", tmp_path / "trace", config=CONFIG)
    content = (tmp_path / "trace").read_bytes()
    machines = {0, *traces.machine_names(content)}
    assert len(machines) == 2
    with trace_processor.opened(content) as trace:
        assert trace.faults() == {}
        assert trace.machines_with("counter_track") == machines
        assert trace.machines_with("(select * from process where name is not null)") == machines
