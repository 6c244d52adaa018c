"""The evidence over time that findings carry, and the limits that it is plotted against."""

import pytest

from fleettrace_analysis.findings import plots
from fleettrace_analysis.merge import merge
from tests.analysis import made_up
from tests.analysis.made_up import MS, RUNNABLE, START, Node, analyzed
from tests.analysis.made_up_calls import API, cluster, quick_calls, run, served
from tests.analysis.test_findings import MIB, in_kubernetes, system


def plotted(summary, kind):
    (finding,) = (it for it in summary.findings if it.kind == kind)
    return {it.figure: it for it in finding.plots}


@pytest.mark.parametrize("end", [12_000, 3_600_000])
def test_cpu_use_reaches_the_limit_when_the_throttling_begins(tmp_path, end):
    node = Node(ahead=10**12)
    for time in range(0, end + 1, end // 120):
        late = max(time - end // 2, 0)
        values = {"CPU time": (0.05 * time + 0.15 * late) * MS, "Throttled time": 0.8 * late * MS}
        node.counters("shop/api", time, values | {"CPU limit (cores)": 0.2})
    use, throttled = plotted(analyzed(tmp_path, node), "CpuThrottled").values()
    assert (use.of, use.limit, use.start_ns, use.end_ns) == (
        "shop/api",
        0.2,
        START,
        START + end * MS,
    )
    half = len(use.values) // 2
    assert half == min(end // 1000, 30)
    # In a long trace, the steps on both sides of the change share a slice of the counters.
    assert use.values[: half - 1] == pytest.approx([0.05] * (half - 1))
    assert use.values[half + 1 :] == pytest.approx([0.2] * (half - 1))
    assert throttled.values == pytest.approx([0] * half + [0.8] * half)


def test_all_containers_count_against_a_limit_of_the_whole_pod(tmp_path):
    node = Node()
    for container, running in (("app", 30), ("proxy", 20)):
        for time in range(1, 5002, 500):
            node.counters("shop/api", time, {"CPU time": time * running * MS / 100}, container)
    node.counters("shop/api", 0, {"CPU limit (cores)": 0.5}, container=None)
    node.throttling("shop/api", 50, 5000, container=None, running=50)
    use = plotted(analyzed(tmp_path, node), "CpuThrottled")["cpuCores"]
    assert (use.of, use.limit) == ("shop/api", 0.5)
    assert use.values == pytest.approx([0.5] * 10, rel=0.01)


def test_throttling_that_only_a_slow_call_shows_is_plotted_too(tmp_path):
    node = quick_calls(cluster(end=40_000)[0])
    for time, periods in ((0, 0), (1000, 0), (1500, 4), (40_000, 4)):
        values = {"Throttled time": periods * 100 * MS, "Throttled periods": periods}
        values |= {"CPU periods": time // 100, "CPU time": time * MS / 100}
        node.counters("shop/api-0", time, values | {"CPU limit (cores)": 0.1})
    run(node, 99, 990, 991)
    served(node, API, ("10.0.0.9", 50000), 1000, 1402)
    node.wake(1000, API)
    node.switch(1000.01, 0, API)
    node.switch(1001, 0, 0, RUNNABLE)
    node.switch(1401, 0, API)
    node.switch(1402.1, 0, 0)
    summary = analyzed(tmp_path, node)
    assert "of the time it wanted to run" not in summary.findings[0].message
    assert plotted(summary, "CpuThrottled")["cpuCores"].limit == 0.1


def test_memory_grows_to_its_limit_before_a_kill(tmp_path):
    node = system(Node())
    node.counters("shop/api", 0, {"OOM kills": 0, "Memory limit": 64 * MIB, "Memory": 0})
    for count in range(1, 8):
        node.counters("shop/api", 500 * count, {"Memory": 8 * count * MIB})
    node.counters("shop/api", 4000, {"Memory": 64 * MIB, "OOM kills": 1})
    node.counters("shop/api", 4001, {"Memory": 0})
    use = plotted(analyzed(tmp_path, node), "OomKill")["memoryBytes"]
    assert use.limit == 64 * MIB
    assert use.values[:8] == pytest.approx([8 * it * MIB for it in range(1, 9)], rel=0.001)
    assert use.values[8:] == [None, None]


def test_memory_that_does_not_change_is_held_while_it_stalls(tmp_path):
    node = system(Node())
    node.counters("shop/api", 0, {"Memory": 63e6, "Memory limit": 64e6, "Memory pressure": 0})
    node.counters("shop/api", 2500, {"Memory pressure": 1000 * MS})
    use, stalls = plotted(analyzed(tmp_path, node), "MemoryPressure").values()
    assert (use.values, use.limit) == ([63e6] * 10, 64e6)
    assert (stalls.values, stalls.limit) == ([0.4] * 5 + [0] * 5, 0.05)


def test_retransmits_pass_the_threshold_only_in_their_burst(tmp_path):
    node = system(Node(), end=20_000)
    in_kubernetes(node, "api", "Phase", 0, "Running", ip="10.244.0.5")
    for time in (1100, *range(10_125, 12_000, 250)):
        node.event(time, tcp_retransmit_skb={"skaddr": 7, "saddr": 0x0500F40A, "daddr": 9})
    rates, stalls = plotted(analyzed(tmp_path, node), "Retransmits").values()
    assert {at: it for at, it in enumerate(rates.values) if it} == {2: 2} | dict.fromkeys(
        range(20, 24), 4
    )
    assert (stalls.limit, stalls.values[2], stalls.values[20:24]) == (1, 0.2, [0.4, 0.8, 1.2, 1.6])


def test_a_nodes_findings_have_plots_against_their_thresholds(tmp_path):
    full = system(Node("a", 1), busy=0.95, cpu_stalls=0.9, memory_stalls=0.4)
    robbed = Node("b", 2)
    for time in range(0, 5001, 250):
        spent = {"steal_ns": time * MS // 4, "idle_ns": 3 * time * MS // 4}
        robbed.packet(time, sys_stats={"cpu_stat": [{"cpu_id": it, **spent} for it in (0, 1)]})
    found = {
        it.figure: (it.of, set(it.values) - {None}, it.limit)
        for finding in analyzed(tmp_path, full, robbed).findings
        for it in finding.plots
    }
    assert found == {
        "busyShare": ("a", {0.95}, 0.9),
        "memoryStallShare": ("a", {0.4}, 0.05),
        "takenShare": ("b", {0.25}, 0.1),
    }


def test_only_the_first_findings_have_plots_however_many_hosts_there_are(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "_MOST_PLOTTED", 1)
    hosts = {}
    for number in (1, 2):
        node = Node(f"node-{number}", number)
        for cpu in (0, 1):
            made_up.throttled(node, f"team{number}/app{cpu}", 20 + cpu, cpu, end=1000)
        hosts[number] = analyzed(tmp_path, node)
    assert [bool(it.plots) for it in hosts[1].findings] == [True, False]
    assert [bool(it.plots) for it in merge(hosts, {}).findings] == [True, False, False, False]


@pytest.mark.parametrize(("proxy", "expected"), [(32, 96), (0, None)])
def test_a_pod_has_a_limit_if_each_of_its_own_containers_has_one(tmp_path, proxy, expected):
    node = system(Node())
    for container, limit in (("app", 64), ("proxy", proxy), ("(sandbox)", 0)):
        limits = {"Memory limit": limit, "CPU limit (cores)": limit}
        node.counters("shop/api", 0, {"Memory": 1, "CPU time": 0} | limits, container)
        node.counters("shop/api", 500, {"CPU time": MS}, container)
    (pod,) = analyzed(tmp_path, node).pods
    assert (pod.memory_limit_bytes, pod.cpu_limit) == (expected, expected)
