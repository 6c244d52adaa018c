"""What leads a snapshot's summary, status, text and page."""

import pytest

from fleettrace.summary import Summary
from fleettrace_analysis.merge import merge
from fleettrace_cli.analyze import text
from fleettrace_cli.page import render
from fleettrace_common.results.findings import brief
from tests.analysis import made_up
from tests.analysis.five_minutes import EARLY, END, LATE, idle, shop, snapshot, throttled, working
from tests.analysis.made_up import MS, Node
from tests.analysis.made_up_calls import API, DB, made, run, served

MIB = 1 << 20


def troubled(summary):
    return [(it.kind, it.pod) for it in summary.findings]


def said(summary):
    return [it.message for it in summary.findings]


def changes(summary):
    return {it.figure: (it.quiet, it.troubled) for it in summary.subject.changes}


def three_troubles():
    """The api is crowded out early and throttled late, and the cart is far worse off."""
    a, b = idle("a", 1), idle("b", 2)
    a.pod("batch/hog", 20)
    throttled(a, "shop/api-0", 10, LATE)
    working(a, "shop/api-0", 11, cpu=1, work=1, waits=lambda it: (20, 60 * (it in EARLY)))
    return a, throttled(b, "shop/cart-0", 30, range(END), each_period=60)


def test_the_pods_findings_come_first_with_the_nearest_before_the_trigger(tmp_path):
    api = [("CpuThrottled", "api-0"), ("NoisyNeighbor", "api-0")]
    summary = snapshot(tmp_path, *three_troubles())
    assert troubled(summary) == [*api, ("CpuThrottled", "cart-0")]
    assert [it.message.partition(":")[0] for it in summary.findings] == [
        "In the last 15 s before the trigger",
        "Between 258 s and 240 s before the trigger",
        "In the last 300 s before the trigger",
    ]
    assert (summary.triggers[0].pod, summary.subject.node) == ("shop/api-0", "a")
    assert brief(summary).message == summary.findings[0].message
    assert changes(summary) == {"throttledShare": (0, pytest.approx(0.15, abs=0.01))}


def test_a_trouble_after_the_trigger_follows_those_before_it(tmp_path):
    summary = snapshot(tmp_path, three_troubles()[0], time=270_000)
    assert [it.kind for it in summary.findings] == ["NoisyNeighbor", "CpuThrottled"]
    assert summary.findings[1].message.startswith("After the trigger: ")


def test_a_trigger_about_a_node_or_about_nothing(tmp_path):
    nodes = three_troubles()
    of_node = snapshot(tmp_path, *nodes, pod=None, node="a")
    assert [it.node for it in of_node.findings] == ["a", "a", "b"]
    plain = snapshot(tmp_path, *nodes, pod=None)
    assert (plain.subject, plain.findings[0].pod) == (None, "cart-0")
    assert plain.findings[0].message.startswith("In the last 300 s before the trigger: ")


def test_hosts_merge_into_what_one_would_have_said_although_one_has_no_node(tmp_path):
    a, b = three_troubles()
    whole = snapshot(tmp_path, a, b)
    hosts = [snapshot(tmp_path, *it) for it in ([], [b], [a])]
    assert hosts[0].triggers[0].offset_seconds == 0
    merged = merge(
        {at: Summary.model_validate_json(it.text()) for at, it in enumerate(hosts, 1)}, {}
    )
    assert (said(merged), merged.subject.comparison) == (said(whole), whole.subject.comparison)
    for field in ("trigger_ns", "triggers", "limitations", "start_ns", "end_ns"):
        assert getattr(merged, field) == getattr(whole, field)


def test_the_pod_stands_for_its_replicas_although_another_was_worse(tmp_path):
    a = throttled(idle("a", 1), "shop/api-0", 10, LATE)
    b = throttled(idle("b", 2), "shop/api-1", 10, EARLY, each_period=60)
    merged = merge({1: snapshot(tmp_path, b), 2: snapshot(tmp_path, a)}, {})
    assert said(merged) == said(snapshot(tmp_path, a, b))
    assert troubled(merged) == [("CpuThrottled", "api-0")]


def test_a_callees_trouble_is_the_pods_if_it_delayed_its_calls(tmp_path):
    a, b = idle("a", 1), idle("b", 2)
    a.pod("shop/api-0", API)
    made_up.throttled(b, "shop/db-0", DB, start=295_000, end=END)
    for start in range(295_120, END - 100, 100):
        end, connection = start + 81, ("10.0.0.1", 40000)
        served(a, API, ("10.0.0.9", 50000), start, end + 0.5)
        run(a, API, start, start + 0.3)
        made(a, API, connection, start + 0.2, end + 0.2)
        run(a, API, end + 0.2, end + 0.6)
        served(b, DB, connection, start + 0.3, end + 0.1, read=end - 0.5)
    summary = snapshot(tmp_path, a, b)
    assert troubled(summary) == [("CpuThrottled", "db-0")]
    assert brief(summary).message == summary.findings[0].message


def test_the_calls_of_an_early_incident_are_compared_with_the_time_before_it(tmp_path):
    summary = snapshot(tmp_path, *shop(EARLY))
    assert changes(summary)["callP50Seconds"] == pytest.approx((0.0015, 0.7), rel=0.03)
    assert summary.subject.comparison.startswith(
        "Between 258 s and 240 s before the trigger, shop/api-0 differed from its quiet 39 s "
        "earlier: its usual call was 7"
    )


def test_a_healthy_pod_is_said_to_be_so_before_the_findings_about_others(tmp_path):
    summary = snapshot(tmp_path, working(idle(), "shop/api-0", 10), three_troubles()[1])
    status = brief(summary)
    assert status.message == (
        "Nothing that was checked was wrong with shop/api-0. The findings are about others, and "
        "may have nothing to do with the trigger. In the last 15 s before the trigger, shop/api-0 "
        "was much as in its quiet 282 s earlier, in CPU use, throttling, waiting for a CPU and "
        "uninterruptible sleep."
    )
    for shown in (" ".join(text.whole(summary, "analyze")), render(summary)):
        places = [shown.index(it) for it in ("an alert", status.message, "shop/cart-0")]
        assert places == sorted(places)
    assert status.message in next(text.of_status(status, "analyze"))


@pytest.mark.parametrize(("earlier", "expected"), [(None, ["cpuCores"]), (EARLY, [])])
def test_more_work_is_a_change_unless_it_came_before_too(tmp_path, earlier, expected):
    node = working(idle(), "shop/api-0", 10, work=5)
    for during in filter(None, (earlier, LATE)):
        working(node, "shop/api-0", 11, cpu=1, start=during.start, end=during.stop)
    assert list(changes(snapshot(tmp_path, node))) == expected


def test_a_pod_that_has_ended_is_compared_by_its_counters_up_to_its_end(tmp_path):
    node = Node()
    node.pod("shop/api-0", 10)
    for time in range(0, END, 500):
        node.packet(time, sys_stats={"cpu_stat": [{"idle_ns": time * MS}]})
    for time in range(0, 240_000, 500):
        memory = (100 if time < 225_000 else 400) * MIB
        node.counters("shop/api-0", time, {"CPU time": time * MS / 5, "Memory": memory})
    node.counters("shop/api-0", 240_000, {"Memory": 0})
    summary = snapshot(tmp_path, node)
    assert changes(summary) == {"memoryBytes": pytest.approx((100 * MIB, 400 * MIB), rel=0.1)}
    assert summary.subject.comparison.startswith("Between 75 s and 57 s before the trigger")


def test_a_new_pod_has_no_earlier_time(tmp_path):
    summary = snapshot(tmp_path, working(idle(), "shop/api-0", 10, start=280_000))
    assert "has no quiet time of shop/api-0 earlier" in brief(summary).message


def test_a_pod_that_was_not_recorded_is_not_called_healthy_and_its_name_stays_text(tmp_path):
    summary = snapshot(tmp_path, idle(), pod="shop/<b>")
    assert brief(summary).message == "This snapshot has no measurements of shop/<b>."
    assert "no measurements of shop/&lt;b&gt;." in render(summary)
