"""The configs that the Perfetto UI's recording page writes for Linux, pasted into a session."""

import json

import pytest

from fleettrace.api.base import API_VERSION, KIND
from fleettrace.report import NodeReport, Report
from fleettrace_cli import output
from tests.cli.test_commands import fleettrace, stored
from tests.cli.test_plugin import plugin
from tests.support import trace_processor
from tests.support.daemons import as_root

BUFFERS = """
buffers { size_kb: 65536 fill_policy: DISCARD }
buffers { size_kb: 4096 fill_policy: DISCARD }
"""
EVENTS = [
    *("sched/sched_process_exit", "sched/sched_process_free", "task/task_newtask"),
    *("task/task_rename", "sched/sched_switch", "power/suspend_resume"),
    *("sched/sched_blocked_reason", "sched/sched_wakeup", "sched/sched_wakeup_new"),
    *("sched/sched_waking", "sched/sched_process_exit", "sched/sched_process_free"),
    *("task/task_newtask", "task/task_rename", "power/cpu_frequency", "power/cpu_idle"),
    *("power/suspend_resume", "power/psci_domain_idle_enter", "power/psci_domain_idle_exit"),
]
# The switches for board voltages, GPU frequency and Wi-Fi, and the groups under "Advanced".
MORE_EVENTS = [
    *("regulator/regulator_set_voltage", "regulator/regulator_set_voltage_complete"),
    *("power/clock_enable", "power/clock_disable", "power/clock_set_rate", "power/gpu_frequency"),
    *("cfg80211/*", "mac80211/*", "net/netif_receive_skb", "net/net_dev_xmit"),
    *(f"{it}/*" for it in ("binder", "block", "clk", "devfreq", "ext4", "f2fs", "i2c", "irq")),
    *(f"{it}/*" for it in ("memory_bus", "mmc", "oom", "power", "regulator", "sync", "task")),
    *("vmscan/*", "fastrpc/*"),
]
USAGE = "stat_period_ms: 1000 stat_counters: STAT_CPU_TIMES stat_counters: STAT_FORK_COUNT"


def manifest(directory, **spec):
    head = {"apiVersion": API_VERSION, "kind": KIND, "metadata": {"name": "t"}}
    (directory / "session.json").write_text(json.dumps(head | {"spec": spec}))
    return directory / "session.json"


def ui_config(events, sys_stats, process_stats=""):
    return f"""{BUFFERS}
        data_sources {{ config {{ name: "linux.ftrace" ftrace_config {{
          ftrace_events: {events} symbolize_ksyms: true disable_generic_events: true }} }} }}
        data_sources {{ config {{ name: "linux.process_stats" target_buffer: 1
          process_stats_config {{ scan_all_processes_on_start: true {process_stats} }} }} }}
        data_sources {{ config {{ name: "linux.sys_stats" sys_stats_config {{ {sys_stats} }} }} }}
        duration_ms: 10000"""


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(ui_config(EVENTS, f"{USAGE} cpufreq_period_ms: 1000"), id="Default"),
        pytest.param(
            ui_config(EVENTS, "cpufreq_period_ms: 100"), id="Scheduling", marks=pytest.mark.faults
        ),
        pytest.param(
            ui_config(
                EVENTS + MORE_EVENTS,
                f"{USAGE} meminfo_period_ms: 1000 vmstat_period_ms: 1000",
                "proc_stats_poll_ms: 1000 record_process_age: true record_process_runtime: true",
            ),
            id="more",
            marks=pytest.mark.faults,
        ),
    ],
)
@pytest.mark.slow
def test_it_records_with_notes_and_is_not_degraded(tmp_path, text):
    as_root()
    file = manifest(tmp_path, duration="500ms", traceConfig=text)
    done = fleettrace("run", file, "-o", tmp_path / "my traces", "--node=a")
    path, report = stored(tmp_path / "my traces")
    assert (done.returncode, report["degraded"]) == (0, False), done.stderr
    (absent,) = (it for it in report["nodes"][0]["notes"] if "the kernel has no event" in it)
    assert "sched/sched_blocked_reason" in absent
    assert f"Note: a: {absent}\n" in done.stderr
    with trace_processor.opened(path) as trace:
        assert trace.faults() == {}
        assert trace.value(
            "select count(*) from sched join thread using (utid) join process p using (upid)"
            " where p.name is not null"
        )


def test_validate_and_record_warn_of_what_the_probes_lack(tmp_path):
    text = ui_config(EVENTS, f"{USAGE} devfreq_period_ms: 100")
    text += ' data_sources { config { name: "linux.systemd_journald" journald_config {} } }'
    file = manifest(tmp_path, traceConfig=text)
    for done in (fleettrace("validate", file), plugin("record", "-f", file, "--dry-run=client")):
        assert done.returncode == 0
        assert done.stderr.splitlines() == [
            "warning: linux.sys_stats: devfreq_period_ms is not supported, "
            "so the session will be Degraded",
            "warning: linux.systemd_journald: the probes do not offer this data source, "
            "so the session will be Degraded unless another producer does",
        ]


def test_a_note_of_many_nodes_is_one_line():
    nodes = [NodeReport.model_construct(name=it, notes=["common"]) for it in "abcde"]
    nodes[4].notes.append("own\x1b[2J")
    first, second = output.notes(Report.model_construct(nodes=nodes), {})
    assert first == "Note: a, b, c and 2 more: common"
    assert second.startswith("Note: e: own")
    assert "\x1b" not in second
