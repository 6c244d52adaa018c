"""Which notes and limitations are printed after a recording."""

import pytest

from fleettrace.report import NodeReport, Report
from fleettrace.summary import Limitation
from fleettrace_cli import output
from fleettrace_cli.analyze import text
from tests.cli.summaries import cluster

NO_POD = "k8s.containers: 0.0% of the pods' CPU time (0.00 s of 0.45 s) has no pod in the trace"
NO_CPUFREQ = "linux.sys_stats: this node has no cpufreq counters"
NO_PSI = "linux.sys_stats: this node has no psi counters"
SOURCE = {"name": "linux.sys_stats", "config": {"sysStatsConfig": {"cpufreqPeriodMs": 250}}}


@pytest.mark.parametrize(
    ("spec", "printed"),
    [
        ({"presets": ["system", "processes"]}, [NO_PSI]),
        ({"presets": ["system"], "dataSources": [SOURCE]}, [NO_CPUFREQ, NO_PSI]),
        ({"traceConfig": "sys_stats_config { cpufreq_period_ms: 100 }"}, [NO_CPUFREQ, NO_PSI]),
    ],
)
def test_a_routine_note_is_printed_only_if_it_was_asked_for(spec, printed):
    node = NodeReport.model_construct(name="a", notes=[NO_POD, NO_CPUFREQ, NO_PSI])
    report = Report.model_construct(nodes=[node])
    assert output.notes(report, spec) == [f"Note: a: {it}" for it in printed]


@pytest.mark.parametrize(
    ("case", "printed"),
    [
        ("healthy", ["Gap"]),
        ("no calls", ["NoNetwork", "Gap"]),
        ("near its limit", ["NoPodPressure", "Gap"]),
        ("DiskWait", ["NoPodPressure", "Gap"]),
        ("Unexplained", ["NoPodPressure", "NoNetwork", "Gap"]),
    ],
)
def test_a_limitation_is_printed_if_it_bears_on_the_answer(case, printed):
    summary = cluster(findings=int(case in ("DiskWait", "Unexplained")))
    for it in summary.findings:
        it.kind = case
    summary.checked += ["PacketDrops"] * (case != "no calls")
    pod = summary.pods[0]
    pod.memory_peak_bytes, pod.memory_limit_bytes = 95 if case == "near its limit" else 50, 100
    reasons = ["NoPodPressure", "NoNetwork", "StrayTimes", "Abridged", "Gap"]
    summary.limitations = [Limitation(reason=it, message=it) for it in reasons]

    def listed(lines):
        return [it.removeprefix("   - ") for it in lines if it.startswith("   - ")]

    assert listed(text.after_recording(summary, "analyze")) == printed
    assert listed(text.whole(summary, "analyze")) == reasons
