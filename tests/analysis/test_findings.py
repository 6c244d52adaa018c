"""Which findings a trace gives, and what they say."""

from datetime import UTC, datetime

import pytest

from fleettrace.report import Report
from fleettrace_common import workloads
from tests.analysis import made_up
from tests.analysis.made_up import DISK, MS, RUNNABLE, Node, analyzed

MIB = 1 << 20


def found(summary):
    return [(it.kind, it.pod or it.node, it.culprit) for it in summary.findings]


def report(namespace, **fields):
    now = datetime.now(UTC)
    session = {"namespace": namespace, "name": "test", "uid": "1"}
    fields = {"nodes": [], "problems": [], "artifacts": [], "degraded": False} | fields
    return Report(session=session, start_time=now, end_time=now, end_reason="Duration", **fields)


def system(node, busy=0.1, available=0.5, memory_stalls=0.0, cpu_stalls=0.0, end=5000):
    for time in range(0, end + 1, 250):
        spent = {"user_ns": round(time * MS * busy), "idle_ns": round(time * MS * (1 - busy))}
        stats = {
            "cpu_stat": [{"cpu_id": it, **spent} for it in range(node.cpus)],
            "meminfo": [
                {"key": "MEMINFO_MEM_TOTAL", "value": 1000},
                {"key": "MEMINFO_MEM_AVAILABLE", "value": round(1000 * available)},
            ],
            "psi": [
                {
                    "resource": "PSI_RESOURCE_MEMORY_SOME",
                    "total_ns": round(time * MS * memory_stalls),
                },
                {"resource": "PSI_RESOURCE_CPU_SOME", "total_ns": round(time * MS * cpu_stalls)},
            ],
        }
        node.packet(time, sys_stats=stats)
    return node


def test_a_healthy_node_has_no_finding_and_says_what_was_checked(tmp_path):
    made_up.healthy(node := system(Node()), "shop/api", 20)
    summary = analyzed(tmp_path, node)
    assert summary.findings == []
    assert len(summary.checked) == 9
    assert "Retransmits" not in summary.checked
    assert [it.reason for it in summary.limitations] == ["NoPodPressure", "NoNetwork", "NoCalls"]


def test_a_throttled_pod_is_told_its_limit(tmp_path):
    made_up.throttled(node := Node(), "shop/checkout-1", 20)
    (finding,) = analyzed(tmp_path, node).findings
    assert finding.message == (
        "shop/checkout-1 was throttled for 90% of the time it wanted to run (4.5 s in all)."
    )
    assert finding.advice == (
        "Raise its CPU limit above 100m. Its threads were ready to use up to 1.0 CPUs on average."
    )
    assert (finding.worst.end_ns - finding.worst.start_ns, finding.worst.tid) == (90 * MS, 20)


def test_counters_alone_show_throttling_and_about_which_limit(tmp_path):
    node = Node()
    node.pod("shop/api", 20)
    node.throttling("shop/api", 75, 5000, running=25)
    summary = analyzed(tmp_path, node)
    assert "throttled for 75%" in summary.findings[0].message
    assert summary.findings[0].advice == "Raise its CPU limit, which is about 250m."
    assert "NoSchedule" in [it.reason for it in summary.limitations]
    assert "NoisyNeighbor" not in summary.checked


@pytest.mark.parametrize("each_period", [90, 50, 10])
def test_a_throttled_pod_is_never_blamed_on_a_neighbour(tmp_path, each_period):
    node = Node()
    node.pod("batch/hog", 10)
    made_up.throttled(node, "shop/api", 20, beside=10, each_period=each_period)
    assert {it.kind for it in analyzed(tmp_path, node).findings} <= {"CpuThrottled"}


def test_two_faults_at_once_are_ranked_by_their_cost_and_own_pods_come_first(tmp_path):
    node = Node()
    node.pod("batch/hog", 10)
    made_up.crowded(node, "shop/api", 20, hog=10)
    made_up.throttled(node, "mail/relay", 30, cpu=1)
    both = [("CpuThrottled", "relay", None), ("NoisyNeighbor", "api", "batch/hog")]
    assert found(analyzed(tmp_path, node)) == both
    assert found(analyzed(tmp_path, node, report=report("shop"))) == both[::-1]
    others = report("shop", selected_pods=["uid-another"])
    assert found(analyzed(tmp_path, node, report=others)) == both


@pytest.mark.parametrize(("throttled", "change"), [(False, "lower the"), (True, "keep it away")])
def test_a_neighbour_is_not_told_both_to_raise_and_to_lower_its_limit(tmp_path, throttled, change):
    node = Node()
    node.pod("batch/hog", 10)
    node.counters("batch/hog", 0, {"CPU limit (cores)": 1})
    if throttled:
        made_up.throttled(node, "batch/hog", 11, cpu=1)
    made_up.crowded(node, "shop/api", 20, hog=10)
    (finding,) = (it for it in analyzed(tmp_path, node).findings if it.pod == "api")
    assert change in finding.advice


def test_a_hog_does_not_blame_the_small_pod_that_it_crowds_out(tmp_path):
    node = Node()
    node.pod("batch/hog", 10)
    node.pod("shop/api", 20)
    for time in range(0, 5000, 10):
        node.switch(time, 0, 10, RUNNABLE)
        node.switch(time + 7, 0, 20, RUNNABLE)
    assert found(analyzed(tmp_path, node)) == [("NoisyNeighbor", "api", "batch/hog")]


@pytest.mark.parametrize(
    ("start", "words"), [(30_000, "It came in a burst"), (60_000, "in its worst 30 s")]
)
def test_a_short_burst_in_a_long_trace_is_found(tmp_path, start, words):
    node = Node()
    node.pod("batch/hog", 10)
    made_up.healthy(node, "shop/api", 20, end=start)
    made_up.crowded(node, "shop/api", 20, hog=10, start=start, end=start + 5000)
    (finding,) = analyzed(tmp_path, node).findings
    assert words in finding.message
    assert finding.worst.offset_seconds >= start / 1000


def test_replicas_are_shown_together_and_one_that_differs_is_pointed_out(tmp_path):
    a, b = Node("node-a", 1), Node("node-b", 2)
    made_up.throttled(a, "shop/api-7d9f8b6c5-x2x4z", 20)
    made_up.throttled(a, "shop/api-7d9f8b6c5-qqqq7", 21, cpu=1, end=4000)
    made_up.healthy(b, "shop/api-7d9f8b6c5-bcdfg", 20)
    (finding,) = analyzed(tmp_path, a, b).findings
    assert (finding.pod, finding.workload) == ("api-7d9f8b6c5-x2x4z", "api")
    assert [it.pod for it in finding.replicas] == ["api-7d9f8b6c5-qqqq7"]
    assert finding.seconds == pytest.approx(8.1, abs=0.1)
    assert finding.message.endswith("only what ran on node-a did.")


def test_a_full_node_with_no_main_culprit_is_saturated_and_differs_from_its_peers(tmp_path):
    full, calm = Node("full", 1, cpus=1), Node("calm", 2)
    for index in range(6):
        full.pod(f"shop/{'abcdef'[index]}", 10 + index)
    for turn in range(500):
        full.switch(10 * turn, 0, 10 + turn % 6, RUNNABLE)
    made_up.healthy(calm, "shop/api", 20)
    (finding,) = analyzed(tmp_path, full, calm).findings
    assert (finding.kind, finding.node, finding.pod) == ("NodeSaturated", "full", None)
    assert finding.seconds == pytest.approx(25, rel=0.03)
    assert "differs from the other nodes" in finding.message
    (finding,) = analyzed(tmp_path, full, calm, report=report("shop")).findings
    assert finding.own
    assert "waited for 83% of the time it wanted to run" in finding.message


@pytest.mark.parametrize(("stalls", "expected"), [(0.8, ["NodeSaturated"]), (0.01, [])])
def test_without_a_schedule_a_busy_node_is_saturated_only_if_tasks_waited(
    tmp_path, stalls, expected
):
    summary = analyzed(tmp_path, system(Node(), busy=1, cpu_stalls=stalls))
    assert [it.kind for it in summary.findings] == expected


@pytest.mark.parametrize(("issuer", "culprit"), [(10, "batch/backup"), (20, None)])
def test_a_wait_for_disk_names_who_used_the_disk(tmp_path, issuer, culprit):
    node = Node()
    node.pod("shop/db", 20)
    node.pod("batch/backup", 10)
    for time in range(0, 5000, 10):
        node.wake(time, 20)
        node.switch(time + 0.01, 0, 20)
        node.switch(time + 1, 0, 0, DISK)
        node.event(time + 2, 1, issuer, block_rq_issue={"bytes": MIB})
    summary = analyzed(tmp_path, node)
    assert found(summary) == [("DiskWait", "db", culprit)]
    assert "500Mi" in summary.findings[0].message


def test_memory_pressure_at_a_limit_is_the_pods_and_not_the_nodes(tmp_path):
    node = system(Node(), memory_stalls=0.4)
    node.pod("shop/cache", 20)
    for time in range(0, 5001, 500):
        values = {"Memory pressure": 0.4 * time * MS, "Memory": 63 * MIB, "Memory limit": 64 * MIB}
        node.counters("shop/cache", time, values)
    summary = analyzed(tmp_path, node)
    assert found(summary) == [("MemoryPressure", "cache", None)]
    assert summary.findings[0].advice == "Raise its memory limit above 64Mi."


def test_a_node_that_is_short_of_memory_names_its_largest_pod(tmp_path):
    node = system(Node(), memory_stalls=0.4, available=0.02)
    for name, used in (("shop/small", MIB), ("shop/large", 900 * MIB)):
        node.counters(name, 0, {"Memory": used})
    assert found(analyzed(tmp_path, node)) == [("MemoryPressure", "node-a", "shop/large")]


def in_kubernetes(node, pod, part, time, name, kind="TYPE_SLICE_BEGIN", **details):
    event = {"type": kind, "name": name, "categories": ["k8s.events"]}
    event["track_uuid"] = node.track("Kubernetes", f"Node {node.name}", f"Pod {pod}", part)
    event["debug_annotations"] = [{"name": k, "string_value": v} for k, v in details.items()]
    node.packet(time, track_event=event)


def test_an_oom_kill_that_several_sources_saw_is_one_and_an_old_one_is_none(tmp_path):
    node = system(Node())
    node.counters("shop/api", 0, {"OOM kills": 0, "Memory": 60 * MIB, "Memory limit": 64 * MIB})
    node.counters("shop/api", 2500, {"OOM kills": 1})
    node.counters("shop/old", 0, {"OOM kills": 3})
    in_kubernetes(node, "api", "Container app", 0, "Running")
    in_kubernetes(node, "api", "Container app", 2000, "Terminated: OOMKilled")
    in_kubernetes(node, "api", "Container app", 2000, "Ended: OOMKilled", "TYPE_INSTANT")
    in_kubernetes(node, "brief", "Container app", 3000, "Ended: OOMKilled", "TYPE_INSTANT")
    for time in (0, 4000):
        in_kubernetes(node, "old", "Container app", time, "Terminated: OOMKilled")
    summary = analyzed(tmp_path, node, report=report("shop"))
    assert {it.name: it.oom_kills for it in summary.pods} == {
        "shop/api": 1,
        "shop/brief": 1,
        "shop/old": 0,
    }
    assert summary.findings[0].advice.startswith("Raise its memory limit above 64Mi.")


@pytest.mark.parametrize("evidence", ["address", "connect", "none"])
def test_retransmits_go_to_the_pod_whose_socket_it_is(tmp_path, evidence):
    node, source, peer = Node(), 0x0500F40A, 0x0900F40A
    made_up.healthy(node, "shop/api", 20)
    node.pod("shop/bystander", 30)
    if evidence == "address":
        in_kubernetes(node, "api", "Phase", 0, "Running", ip="10.244.0.5")
    if evidence == "connect":
        node.event(1, 0, 20, inet_sock_set_state={"newstate": 2, "skaddr": 7, "saddr": source})
    for time in range(100, 5000, 300):
        fields = {"skaddr": 7, "saddr": source, "daddr": peer, "dport": 5432}
        node.event(time, 0, 30, tcp_retransmit_skb=fields)
    who = "node-a" if evidence == "none" else "api"
    assert found(analyzed(tmp_path, node)) == [("Retransmits", who, "10.244.0.9, port 5432")]


def test_without_pods_it_works_by_process(tmp_path):
    node = Node()
    node.process(10, "/usr/bin/gzip\x1b[31m")
    made_up.crowded(node, "shop/api", 20, hog=10)
    node.others = [it for it in node.others if it.HasField("process_tree")]
    summary = analyzed(tmp_path, node)
    assert found(summary) == [("NoisyNeighbor", "app[20]", "gzip\ufffd[31m[10]")]
    assert "NoPods" in [it.reason for it in summary.limitations]


@pytest.mark.parametrize(
    ("pod", "workload"),
    [
        ("checkout-7d9f8b6c5-x2x4z", "checkout"),
        ("fluent-bit-x2x4z", "fluent-bit"),
        ("db-0", "db"),
        ("backup-29012345-x2x4z", "backup"),
        ("etcd-node-a", "etcd"),
        ("plain-redis", "plain-redis"),
        ("a" * 52 + "-7d9f8x2x4z", "a" * 52),
    ],
)
def test_a_pods_workload_follows_from_its_name(pod, workload):
    assert workloads.guess(pod, "node-a") == workload
