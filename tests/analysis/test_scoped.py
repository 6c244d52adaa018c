"""The findings in a trace with scope: Namespace, whose neighbours have no names."""

import pytest

from fleettrace_common.sources import scoping
from fleettrace_common.traces.messages import TracePacket
from tests.analysis import made_up
from tests.analysis.made_up import DISK, analyzed
from tests.analysis.test_findings import MIB, found, system

POD, PROGRAMS = "a pod of another namespace (#3)", "the node's own programs"
ALIASES = {10: scoping.other_pod(3), 11: scoping.NODE_PROGRAMS, 12: scoping.other_pod(4)}


class Node(made_up.Node):
    def __init__(self, **more):
        super().__init__(**more)
        self.of_host.append(packet := TracePacket())
        scoping.label(packet.trace_config, "shop")

    def event(self, time, cpu=0, pid=0, **payload):
        for it in payload.values():
            for name, tid in (("next_comm", "next_pid"), ("comm", "pid")):
                if isinstance(it, dict) and name in it:
                    it[name] = ALIASES.get(it.get(tid, pid), it[name])
        super().event(time, cpu, pid, **payload)


@pytest.mark.parametrize(("hog", "culprit"), [(10, POD), (11, PROGRAMS)])
def test_a_noisy_neighbour_has_the_same_times_and_no_name(tmp_path, hog, culprit):
    whole, scoped = made_up.Node(), Node()
    whole.pod("batch/export", hog)
    for it in (whole, scoped):
        made_up.crowded(it, "shop/api", 20, hog)
    (named,), summary = analyzed(tmp_path, whole).findings, analyzed(tmp_path, scoped)
    (finding,) = summary.findings
    assert finding.message == named.message.replace("batch/export", culprit)
    assert (finding.culprit, finding.seconds) == (culprit, named.seconds)
    assert "Ask the cluster's admin, or raise the CPU request of shop/api" in finding.advice
    assert (summary.scope, [it.name for it in summary.pods]) == ("Namespace", ["shop/api"])


def test_a_node_without_a_pod_of_the_namespace_has_no_finding_about_a_neighbour(tmp_path):
    node = Node()
    made_up.crowded(node, "shop/api", 12, 10)
    node.others.clear()
    summary = analyzed(tmp_path, node)
    assert (summary.findings, summary.pods) == ([], [])
    assert "NoPods" not in [it.reason for it in summary.limitations]


def test_a_neighbour_that_floods_the_disk_is_not_taken_for_the_pods_own_volume(tmp_path):
    node = Node()
    node.pod("shop/db", 20)
    for time in range(0, 5000, 10):
        node.wake(time, 20)
        node.switch(time + 0.01, 0, 20)
        node.switch(time + 1, 0, 0, DISK)
        node.event(time + 2, 1, 10, block_rq_issue={"bytes": MIB, "comm": ""})
    summary = analyzed(tmp_path, node)
    assert found(summary) == [("DiskWait", "db", POD)]
    assert summary.findings[0].advice.startswith("Ask the cluster's admin, or give the pod")


def test_a_block_that_a_neighbour_ends_is_not_a_wait_for_a_disk(tmp_path):
    node = Node()
    node.pod("shop/db", 20)
    node.switch(0, 1, 10)
    node.wake(0, 99, cpu=1, flags=0x08)
    for time in range(1, 5000, 10):
        node.wake(time, 20, cpu=1)
        node.switch(time + 0.01, 0, 20)
        node.switch(time + 1, 0, 0, DISK)
    assert found(analyzed(tmp_path, node)) == [("KernelWait", "db", None)]


def test_a_node_that_is_short_of_memory_does_not_blame_the_only_pod_that_is_seen(tmp_path):
    node = system(Node(), memory_stalls=0.4, available=0.02)
    node.counters("shop/small", 0, {"Memory": MIB})
    (finding,) = analyzed(tmp_path, node).findings
    assert (finding.kind, finding.culprit) == ("MemoryPressure", None)
    assert "small" not in finding.message
    assert finding.advice.endswith("Ask the cluster's admin, who can see all of node-a.")


def test_a_pod_at_its_limit_is_not_blamed_for_the_stalls_of_a_neighbour(tmp_path):
    node = system(Node(), memory_stalls=0.4)
    node.pod("shop/small", 20)
    for time in range(0, 5001, 500):
        values = {"Memory pressure": 0, "Memory": 64 * MIB, "Memory limit": 64 * MIB}
        node.counters("shop/small", time, values)
    (finding,) = analyzed(tmp_path, node).findings
    assert (finding.pod, "small" in finding.advice) == (None, False)


def test_without_a_schedule_a_full_node_is_not_put_down_to_the_only_pod_that_is_seen(tmp_path):
    node = system(Node(), busy=1, cpu_stalls=0.6)
    for time in range(0, 5001, 500):
        node.counters("shop/small", time, {"CPU time": time * MIB // 25})
    (finding,) = analyzed(tmp_path, node).findings
    assert (finding.kind, "small" in finding.message) == ("NodeSaturated", False)


def test_a_neighbour_that_gets_the_id_of_an_ended_thread_stays_a_neighbour(tmp_path):
    node = Node()
    made_up.crowded(node, "shop/api", 20, 10, start=5000, end=10_000)
    node.process(20, threads=[10])
    assert found(analyzed(tmp_path, node)) == [("NoisyNeighbor", "api", POD)]
