"""A short incident in five minutes is found as in a short recording, and chance is not."""

import pytest

from fleettrace.summary import Summary
from fleettrace_analysis.analyze import analyze
from fleettrace_analysis.calls import nearby
from fleettrace_analysis.schedule import watcher
from fleettrace_analysis.survey import survey
from tests.analysis import made_up
from tests.analysis.five_minutes import (
    EARLY,
    END,
    idle,
    outliers,
    shop,
    sleeping,
    snapshot,
    snapshot_report,
    throttled,
    trigger,
    working,
)
from tests.analysis.made_up import DISK, MS, RUNNABLE, START
from tests.analysis.made_up_calls import API, PACKET, run, served
from tests.analysis.test_findings import found

LOCK = ("LockWait", "api-0", "jobs/report-0")
PATH = ["api-0", "db-0", "db-0", "report-0"]


def is_early(finding):
    times = [(it - START) / MS for it in (finding.during.start_ns, finding.during.end_ns)]
    return times == pytest.approx([EARLY.start, EARLY.stop], abs=4000)


def the_lock(summary: Summary):
    (finding,) = (it for it in summary.findings if it.kind == "LockWait")
    assert ([it.pod for it in finding.path], is_early(finding)) == (PATH, True)
    return finding


def test_a_row_lock_four_minutes_before_the_trigger_is_named_with_its_path(tmp_path):
    summary = snapshot(tmp_path, *shop(EARLY, sleeps=outliers(0)))
    assert found(summary) == [LOCK]
    assert the_lock(summary).delayed_calls == 19


def test_it_is_found_among_many_more_slow_calls_with_another_cause(tmp_path):
    sleeps = dict.fromkeys(range(1030, END - 1000, 1000), 150)
    summary = snapshot(tmp_path, *shop(EARLY, sleeps=sleeps))
    assert [it.kind for it in summary.findings] == ["TimerWait", "LockWait"]
    assert summary.findings[0].delayed_calls == pytest.approx(len(sleeps), rel=0.2)
    the_lock(summary)


def test_it_is_found_among_the_long_polls_of_other_clients(tmp_path):
    a, *_ = nodes = shop(EARLY, every=50)
    for client in range(8):
        a.process(API, threads=[100 + client])
        for start in range(1000 + 7 * client, END - 2000, 1010):
            sleeping(a, start, 1000, ("10.0.0.8", 50000 + client), 100 + client)
    summary = snapshot(tmp_path, *nodes)
    assert found(summary) == [LOCK]
    the_lock(summary)


def test_a_lock_that_slows_every_call_a_little_for_a_while_is_found(tmp_path):
    a, *_ = nodes = shop()
    a.process(API, threads=[API + 2])
    for start in range(EARLY.start + 10, EARLY.stop, 125):
        served(a, API + 1, ("10.0.0.9", 50000), start, start + 60)
        run(a, API + 1, start, start + 0.1, cpu=1)
        run(a, API + 2, start + 0.2, start + 59.8, PACKET, cpu=1)
        a.wake(start + 59.7, API + 1, 1)
        a.switch(start + 59.9, 1, API + 1)
        a.switch(start + 60.1, 1, 0)
    (finding,) = snapshot(tmp_path, *nodes).findings
    assert (finding.kind, finding.delayed_calls, is_early(finding)) == ("LockWait", 144, True)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_calls_that_are_slow_by_chance_are_no_finding(tmp_path, seed):
    assert snapshot(tmp_path, *shop(sleeps=outliers(seed))).findings == []


@pytest.mark.parametrize(("start", "length"), [(299_030, 500), (100_030, 1500)])
def test_one_slow_call_counts_if_it_fired_the_trigger_or_was_very_slow(tmp_path, start, length):
    (finding,) = snapshot(tmp_path, *shop(sleeps={start: length})).findings
    assert (finding.kind, finding.delayed_calls) == ("TimerWait", 1)


@pytest.mark.parametrize("length", [110, 25_000], ids=["thousands", "one in each part"])
def test_long_polls_on_a_proxys_connection_are_no_finding(tmp_path, length):
    a, *_ = nodes = shop(every=50)
    for start in range(1000, END - length, length + 2):
        sleeping(a, start, length)
    summary = snapshot(tmp_path, *nodes)
    assert summary.findings == []
    assert "LongPolls" in [it.reason for it in summary.limitations]


def test_a_slow_call_minutes_later_does_not_make_an_incident_look_like_polls(tmp_path):
    sleeps = dict.fromkeys(range(EARLY.start, EARLY.stop, 149), 102) | {250_030: 110}
    assert found(snapshot(tmp_path, *shop(sleeps=sleeps))) == [("TimerWait", "api-0", None)]


@pytest.mark.parametrize(
    ("module", "name", "room"), [(watcher, "_MOST_STRETCHES", 300), (nearby, "MOST_CALLS", 80)]
)
def test_the_last_node_of_the_file_still_has_room(tmp_path, monkeypatch, module, name, room):
    monkeypatch.setattr(module, name, room)
    summary = snapshot(tmp_path, *shop(EARLY))
    assert found(summary) == [LOCK]
    assert [it.pod for it in summary.findings[0].path] == PATH


def test_the_order_of_the_nodes_data_and_batches_change_nothing(tmp_path, monkeypatch):
    nodes = (
        *shop(EARLY),
        throttled(idle("d", 4), "shop/cart-0", 40, EARLY),
        working(idle("e", 5, start=200_000), "shop/web-0", 50, start=200_000),
    )
    in_turn = snapshot(tmp_path, *nodes)
    assert [it.kind for it in in_turn.findings] == ["LockWait", "CpuThrottled"]
    each = [it.packets() for it in nodes]
    mixed = sorted(
        ((at / len(its), it) for its in each for at, it in enumerate(its)), key=lambda it: it[0]
    )
    (path := tmp_path / "mixed").write_bytes(
        made_up.serialized([*(it for _, it in mixed), trigger()])
    )
    assert analyze(path, snapshot_report("shop/api-0")) == in_turn
    monkeypatch.setattr(survey, "_MOST_RECORDS", 1)
    assert analyze(path, snapshot_report("shop/api-0")) == in_turn


def test_throttling_is_judged_over_its_worst_part(tmp_path):
    (finding,) = snapshot(tmp_path, throttled(idle(), "shop/api-0", 10, EARLY)).findings
    assert finding.message.endswith(
        "shop/api-0 was throttled for 23% of the time it wanted to run in its worst 30 s "
        "(2.7 s in all)."
    )
    assert is_early(finding)


def test_a_little_throttling_all_the_time_is_no_finding(tmp_path):
    node = throttled(idle(), "shop/api-0", 10, range(END), each_period=2)
    assert snapshot(tmp_path, node).findings == []


def test_the_neighbour_of_that_time_is_blamed_and_not_the_one_of_all_the_rest(tmp_path):
    node = idle()
    node.pod("batch/hog", 20)
    node.pod("batch/steady", 30)
    working(node, "shop/api-0", 10, work=20, waits=lambda it: (20, 25) if it in EARLY else (30, 3))
    summary = snapshot(tmp_path, node)
    assert found(summary) == [("NoisyNeighbor", "api-0", "batch/hog")]
    assert is_early(summary.findings[0])
    assert summary.findings[0].worst.culprit_tid == 20


def test_a_short_wait_for_a_disk_is_found(tmp_path):
    node = working(idle(), "shop/api-0", 10, work=20)
    node.process(10, threads=[11])
    for time in range(EARLY.start, EARLY.stop, 100):
        node.switch(time, 1, 11)
        node.switch(time + 0.1, 1, 0, DISK)
        run(node, 11, time + 30, time + 30.1, cpu=1)
    (finding,) = snapshot(tmp_path, node).findings
    assert (finding.kind, is_early(finding)) == ("DiskWait", True)


def test_a_short_stall_for_memory_is_found(tmp_path):
    node = working(idle(), "shop/api-0", 10)
    for time in range(0, END, 500):
        stalled = len(range(EARLY.start, min(time, EARLY.stop))) * 0.15 * MS
        node.counters("shop/api-0", time, {"Memory pressure": stalled})
    (finding,) = snapshot(tmp_path, node).findings
    assert (finding.kind, is_early(finding)) == ("MemoryPressure", True)


@pytest.mark.parametrize(("lost", "kinds"), [(20, ["Retransmits"]), (1, [])])
def test_retransmits_are_measured_against_the_connections_of_their_time(tmp_path, lost, kinds):
    node = working(idle(), "shop/api-0", 10)
    for it in range(3000):
        node.event(
            it * 100 + 5, 0, 10, inet_sock_set_state={"newstate": 2, "skaddr": it, "saddr": 5}
        )
    for it in range(450, 450 + lost):
        fields = {"skaddr": it, "saddr": 5, "daddr": 9, "dport": 80, "state": 2}
        node.event(it * 100 + 1005, tcp_retransmit_skb=fields)
    assert [it.kind for it in snapshot(tmp_path, node).findings] == kinds


def saturated(node, *stretches):
    """Four pods take turns on the only CPU."""
    for tid in range(20, 24):
        node.pod(f"batch/job{tid}", tid)
    for during in stretches:
        for turn, time in enumerate(during[::10]):
            node.switch(time, 0, 20 + turn % 4, RUNNABLE)
        for tid in (20, 21, 22, 23, 0):
            node.switch(during.stop + tid / 100 + (not tid), 0, tid)
    return node


def test_a_saturated_node_names_who_ran_then(tmp_path):
    node = saturated(idle(cpus=1), EARLY)
    working(node, "shop/api-0", 10, start=61_000)
    (finding,) = snapshot(tmp_path, node).findings
    assert (finding.kind, finding.culprit, is_early(finding)) == ("NodeSaturated", None, True)
    assert "shop/api-0" not in finding.message


def test_full_moments_that_are_minutes_apart_do_not_add_up(tmp_path):
    node = saturated(idle(cpus=1), *(range(it, it + 3000) for it in (30_000, 120_000, 210_000)))
    assert "NodeSaturated" not in [it.kind for it in snapshot(tmp_path, node).findings]


def test_short_steal_is_found_and_is_not_called_saturation(tmp_path):
    node = saturated(idle(cpus=1), EARLY)
    for time in range(0, END + 1, 500):
        stolen = round(len(range(EARLY.start, min(time, EARLY.stop))) * 0.35 * MS)
        node.packet(
            time, sys_stats={"cpu_stat": [{"steal_ns": stolen, "idle_ns": time * MS - stolen}]}
        )
    (finding,) = snapshot(tmp_path, node).findings
    assert (finding.kind, is_early(finding)) == ("CpuSteal", True)
