"""The walk, on made-up calls. tests/integration and `make incidents` have real ones."""

import itertools

import pytest

from fleettrace_analysis import merge
from fleettrace_analysis.analyze import analyze
from fleettrace_analysis.survey import survey
from fleettrace_cli.analyze import comparison, text
from fleettrace_cli.page import document
from fleettrace_cli.viewer import deep_link
from fleettrace_common.wire.calls_pb2 import CallBatch
from tests.analysis import made_up
from tests.analysis.made_up import Node, analyzed
from tests.analysis.made_up_calls import (
    API,
    DB,
    JOB,
    PACKET,
    TIMER,
    cluster,
    made,
    quick_calls,
    row_lock,
    run,
    served,
    sleeping_calls,
    through_the_database,
    write,
    write_batch,
)
from tests.analysis.test_findings import found, report
from tests.support import trace_processor


@pytest.mark.parametrize("error", [0, 2, -2])
def test_the_path_leads_across_three_nodes_whatever_the_error_of_a_clock(tmp_path, error):
    summary = analyzed(tmp_path, *row_lock(error), report=report("shop"))
    assert found(summary) == [("LockWait", "api-0", "jobs/report-0")]
    (finding,) = summary.findings
    assert finding.message.startswith(
        "3 of shop/api's 43 calls took up to 702 ms instead of 1.5 ms."
    )
    assert "It also delayed calls to shop/db." in finding.message
    assert [(it.pod, it.cause) for it in finding.path] == [
        ("api-0", "Call"),
        ("db-0", "LockWait"),
        ("db-0", "Client"),
        ("report-0", "TimerWait"),
    ]
    assert (finding.delayed_calls, finding.delay_seconds) == (3, pytest.approx(2.1, rel=0.01))
    for step, inner in itertools.pairwise(finding.path):
        assert step.start_ns <= inner.start_ns < inner.end_ns <= step.end_ns
        assert step.seconds > inner.seconds > 0.69
    (calls,) = (it for it in summary.calls if it.workload == "api")
    assert calls.slowest["LockWait"] == pytest.approx(0.7, rel=0.01)
    assert min(calls.typical.values()) > 0


def test_a_span_that_slept_gets_its_cause_from_the_same_walk(tmp_path):
    a, *others = row_lock()
    made_up.spans(a, "shop/api-0", "api", made_up.span("GET /", 2000.1, 2701.4, kind="server"))
    (request,) = analyzed(tmp_path, a, *others).requests
    assert (request.cause, request.wait) == ("Sleeping", "LockWait")
    assert request.advice.startswith("Shorten the transactions of jobs/report-0")


def test_batches_and_a_merge_keep_the_finding(tmp_path, monkeypatch):
    whole = analyzed(tmp_path, *row_lock(), report=report("shop"))
    assert merge.merge({1: whole}, {}).findings == whole.findings
    assert merge.merge({1: whole}, {}).calls == whole.calls
    monkeypatch.setattr(survey, "_MOST_RECORDS", 1)
    assert analyze(tmp_path / "trace.pftrace", report("shop")) == whole


def test_the_text_the_page_and_a_comparison_show_the_calls(tmp_path):
    a, b, _ = cluster()
    for start in range(100, 900, 20):
        through_the_database(a, b, start)
    mended, slow = analyzed(tmp_path, a, b), analyzed(tmp_path, *row_lock())
    (calls,) = (it for it in slow.calls if it.workload == "api")
    assert [at for at, it in enumerate(calls.longest) if (it or 0) > 0.7] == [4, 8, 12]
    rows = [it.split() for it in text.whole(slow, "analyze")]
    assert ["jobs/report-0", "c", "task30", "(30)", "TimerWait"] in rows
    page = document.render(slow)
    assert "<b>jobs/report-0</b><span>Sleep or timeout" in page
    assert '<rect class="level3" x="20%"' in page
    changes = comparison.compare(slow, mended)
    assert [it.change for it in changes.findings] == ["Gone"]
    assert [it.changed for it in changes.workloads if it.workload == "api"] == [["callP99Seconds"]]
    with trace_processor.opened(tmp_path / "trace.pftrace") as trace:
        tracks = [it.args for it in deep_link.commands(slow, 1) if ", thread " in it.args[-1]]
        assert [len(trace.rows(sql)) > 0 for sql, _ in tracks] == [True] * 4


def test_a_callee_that_is_not_recorded_is_named_by_its_address(tmp_path):
    a, _, _ = row_lock()
    assert found(analyzed(tmp_path, a)) == [("SlowPeer", "api-0", "10.96.0.7:5432")]
    events = Node("host", 0)
    for uuid, name in enumerate(("Kubernetes", "Peers", "10.96.0.7"), 1):
        events.packet(1, track_descriptor={"uuid": uuid, "parent_uuid": uuid - 1, "name": name})
    begin = {"type": "TYPE_SLICE_BEGIN", "track_uuid": 3, "categories": ["k8s.events"]}
    events.packet(1, track_event=begin | {"name": "Service data/db"})
    assert found(analyzed(tmp_path, a, events)) == [("SlowPeer", "api-0", "data/db:5432")]


def test_the_page_leaves_out_the_services_of_unrelated_namespaces(tmp_path):
    a, *others = row_lock()
    a.pod("system/agent-0", 50)
    served(a, 50, ("10.0.0.9", 50001), 4000, 4001)
    assert "system/agent:8000" in document.render(analyzed(tmp_path, a, *others))
    page = document.render(analyzed(tmp_path, a, *others, report=report("shop")))
    assert ("shop/db:5432" in page, "system/agent:8000" in page) == (True, False)


def test_a_wait_for_an_idle_cpu_is_neither_computing_nor_a_neighbour(tmp_path):
    a, _, _ = cluster()
    quick_calls(a)
    for start in (1000, 2000, 3000):
        served(a, API, ("10.0.0.9", 50000), start, start + 500)
        a.wake(start, API, 0, PACKET)
        a.switch(start + 0.01, 0, API)
        a.switch(start + 0.5, 0, 0, made_up.RUNNABLE)
        a.switch(start + 499.5, 0, API)
        a.switch(start + 500.1, 0, 0)
    (finding,) = analyzed(tmp_path, a).findings
    assert finding.kind == "Unexplained"
    assert "waited for a CPU" in finding.message


def test_a_host_pods_link_is_not_judged_in_a_trace_without_its_report(tmp_path):
    for name, findings in (("host-api-6866b113-a49d-461b-94a3-eb6b090069e2", 0), ("host-0", 1)):
        node = Node()
        node.pod(f"fleettrace/{name}", API)
        for time in (0, 5000):
            node.switch(time, 0, 0)
        sleeping_calls(quick_calls(node), ("10.0.0.9", 50000))
        assert len(analyzed(tmp_path, node).findings) == findings


def test_a_sleep_is_a_cause_only_if_the_thread_had_this_call_alone(tmp_path):
    client = "10.0.0.9", 50000
    alone = sleeping_calls(quick_calls(cluster()[0]), client)
    assert found(analyzed(tmp_path, alone)) == [("TimerWait", "api-0", None)]
    moved = sleeping_calls(quick_calls(cluster()[0]), client, sender=API + 1)
    assert found(analyzed(tmp_path, moved)) == [("Unexplained", "api-0", None)]


def test_a_client_that_always_waits_is_no_trouble(tmp_path):
    summary = analyzed(tmp_path, sleeping_calls(quick_calls(cluster()[0]), ("10.0.0.9", 50001)))
    assert summary.findings == []
    assert summary.calls[0].worst_seconds == pytest.approx(0.5)
    assert (summary.calls[0].long_polls, "LongPolls" in reasons(summary)) == (3, True)


def reasons(summary):
    return {it.reason: it.message for it in summary.limitations}


@pytest.mark.parametrize(("gap", "kinds"), [(2, []), (200, ["TimerWait"])])
def test_long_polls_on_a_proxys_connections_are_told_by_their_renewal(tmp_path, gap, kinds):
    node = quick_calls(cluster()[0], API + 1)
    for start in range(1000, 4300, 500 + gap):
        served(node, API, ("10.0.0.9", 50000), start, start + 500)
        run(node, API, start, start + 0.1)
        run(node, API, start + 499.9, start + 500.1, TIMER)
    summary = analyzed(tmp_path, node)
    assert [it.kind for it in summary.findings] == kinds
    assert ("LongPolls" in reasons(summary)) == (not kinds)


def test_requests_that_have_no_answer_and_pods_that_have_no_calls_are_not_passed_over(tmp_path):
    a, b, _ = cluster()
    quick_calls(b, DB)
    write_batch(a, 4000, [], [])
    of_api = report("shop", selected_pods=["uid-api-0"])
    assert "NoOwnCalls" in reasons(analyzed(tmp_path, a, b, report=of_api))
    ends = ("10.0.0.99", 8000), ("10.0.0.9", 50000)
    write(a, CallBatch.UNANSWERED, *ends, API, API, 1000, 1001, 4000)
    said = reasons(analyzed(tmp_path, a, b, report=of_api))
    assert "NoOwnCalls" not in said
    assert "shop/api on port 8000 had 1 request open for up to 3.0 s" in said["Unanswered"]


@pytest.mark.parametrize(
    ("address", "expected"),
    [("10.0.0.99", ("BlockedWrite", "10.0.0.5:514")), ("10.0.0.98", ("Unexplained", None))],
)
def test_a_sleep_that_ends_when_its_pods_peer_has_room_is_a_write(tmp_path, address, expected):
    node = quick_calls(cluster()[0])
    for start in (1000, 2000, 3000):
        served(node, API, ("10.0.0.9", 50000), start, start + 500)
        run(node, API, start, start + 0.1)
        ends, opened = ((address, 41000), ("10.0.0.5", 514)), start + 499
        write(node, CallBatch.FULL_WINDOW, *ends, 0, 0, opened, opened, opened)
        run(node, API, start + 499.9, start + 500.1)
    assert [(it.kind, it.culprit) for it in analyzed(tmp_path, node).findings] == [expected]


@pytest.mark.parametrize(("pause", "is_multiplexed"), [(10, True), (0, False)])
def test_only_pauses_in_both_directions_mean_multiplexing(tmp_path, pause, is_multiplexed):
    node = sleeping_calls(quick_calls(cluster()[0]), ("10.0.0.9", 50000))
    for start in range(4000, 4900, 100):
        served(node, API, ("10.0.0.9", 50000), start, start + 11, first=start - 15, pause=pause)
    summary = analyzed(tmp_path, node)
    assert (summary.findings == []) == is_multiplexed
    assert ("Multiplexed" in [it.reason for it in summary.limitations]) == is_multiplexed


def test_a_multiplexed_server_is_judged_by_the_calls_that_it_makes(tmp_path):
    nodes = row_lock()
    for start in range(4000, 4900, 100):
        served(nodes[0], API, ("10.0.0.9", 50000), start, start + 11, first=start - 15, pause=10)
    summary = analyzed(tmp_path, *nodes, report=report("shop", selected_pods=["uid-api-0"]))
    assert found(summary)[0] == ("LockWait", "api-0", "jobs/report-0")


@pytest.mark.parametrize(("hands_on", "kind"), [(True, "CpuBound"), (False, "BlockedWrite")])
def test_a_container_that_was_woken_for_a_call_is_no_stalled_reader(tmp_path, hands_on, kind):
    node, listener, worker = quick_calls(cluster()[0]), 40, 41
    node.pod("shop/api-0", listener, threads=[worker], container="backend")
    for start in (1000, 2000, 3000):
        served(node, API, ("10.0.0.9", 50000), start, start + 300.5)
        run(node, API, start, start + 5)
        run(node, listener, start + 0.1, start + 0.2, 0 if hands_on else TIMER, cpu=1, by=0)
        run(node, worker, start + 0.3, start + 301, TIMER, cpu=1)
        run(node, API, start + 300, start + 300.6, flags=0, by=1)
    assert [it.kind for it in analyzed(tmp_path, node).findings] == [kind]


def test_the_explained_calls_stand_for_the_whole_recording(tmp_path):
    node = cluster()[0]
    for index in range(200):
        served(node, API + 1, ("10.0.0.9", 50000), index * 20, index * 20 + 1)
    for index, start in enumerate(range(0, 4800, 165)):
        served(node, API, ("10.0.0.9", 50000), start + 1, start + 111)
        run(node, API, start + 1, start + (112 if index < 14 else 1.1))
        if index >= 14:
            run(node, API, start + 110.9, start + 112, TIMER)
    assert {it.kind for it in analyzed(tmp_path, node).findings} == {"TimerWait", "CpuBound"}


def test_with_a_profile_a_call_that_computed_names_its_functions(tmp_path):
    node = quick_calls(cluster()[0])
    made_up.samples(node, API, API, range(100, 900, 20), "main", "route")
    for start in (1000, 2000, 3000):
        served(node, API, ("10.0.0.9", 50000), start, start + 300)
        run(node, API, start, start + 300.1)
        made_up.samples(node, API, API, range(start + 5, start + 300, 10), "main", "render_pdf")
    (finding,) = analyzed(tmp_path, node).findings
    assert finding.message.endswith("Most of its samples were in render_pdf.")
    assert "`profile`" not in finding.advice


def test_waiting_for_a_new_thread_is_not_waiting_for_a_lock(tmp_path):
    node = cluster()[0]
    for child, start in enumerate(range(100, 4000, 100), 100):
        served(node, API, ("10.0.0.9", 50000), start, start + 41)
        run(node, API, start, start + 0.3)
        node.event(start + 0.2, 0, API, task_newtask={"pid": child, "clone_flags": 0x10000})
        node.switch(start + 0.4, 1, child)
        run(node, API, start + 40.5, start + 41.1, flags=0, by=1)
        node.switch(start + 40.6, 1, 0, made_up.DEAD)
    summary = analyzed(tmp_path, node)
    assert summary.findings == []
    assert summary.calls[0].typical["Running"] == pytest.approx(0.041, rel=0.02)


@pytest.mark.parametrize(("pause", "kinds"), [(0.1, ["LockWait"]), (3, [])])
def test_an_event_loops_calls_that_take_turns_wait_for_a_pool(tmp_path, pause, kinds):
    """Each request is open for six turns of 30 ms, and makes its own call in the last."""
    node = cluster()[0]
    for turn in range(6, 150):
        end = turn * 30
        served(node, API, ("10.0.0.9", 50000 + turn % 8), end - 175, end + 0.2)
        made(node, API, ("10.0.0.1", 40000), end - 30 + pause, end)
        run(node, API, end, end + pause + 0.2)
        run(node, API, end + 5, end + 5.1)
    assert [it.kind for it in analyzed(tmp_path, node).findings] == kinds


@pytest.mark.parametrize(
    ("jitter", "work", "kinds"),
    [(20, 0.1, ["TimerWait"]), (0, 0.1, []), (20, 150, [])],
    ids=["a rate limit", "a fixed sleep under an even load", "the same work for each"],
)
def test_a_client_that_always_waits_for_a_rate_limit_is_a_trouble(tmp_path, jitter, work, kinds):
    node = cluster()[0]
    for start in range(110, 4900, 20):
        served(node, API, ("10.0.0.8", 50000), start, start + 1)
        run(node, API, start, start + 1.1)
    for turn in range(5, 24):
        sent = turn * 200
        served(node, API, ("10.0.0.9", 50000 + turn % 4), sent - 740 + turn % 3 * jitter, sent + 2)
        made(node, API, ("10.0.0.1", 40000), sent, sent + 1.8)
        run(node, API + 1, sent - work, sent - 0.05, TIMER, cpu=1)
        run(node, API, sent - 0.05, sent + 2.1, TIMER)
    summary = analyzed(tmp_path, node)
    assert [it.kind for it in summary.findings] == kinds
    assert summary.calls[0].long_polls + sum(it.delayed_calls for it in summary.findings) == 19
    for it in summary.findings:
        assert "of shop/api's 259 calls took up to 742 ms" in it.message
        assert it.message.endswith("to call 10.96.0.7:5432, which one did every 200 ms.")


def test_long_polls_that_end_one_by_one_did_not_wait_for_a_pool(tmp_path):
    node = cluster()[0]
    for news, turn in itertools.product(range(1000, 4900, 900), range(12)):
        end = news + turn * 2
        served(node, API, ("10.0.0.9", 50000 + turn), news - 850 + turn, end + 0.2)
        made(node, API, ("10.0.0.1", 40000), end - 1.7, end)
        run(node, API, end, end + 0.4)
    assert analyzed(tmp_path, node).findings == []


def event_loop():
    """Its threads API + 1 and API + 2 are a pool. Its quick calls go on all the while."""
    node = Node("a", 1)
    node.pod("shop/api-0", API, threads=[API + 1, API + 2])
    for cpu, time in itertools.product(range(3), (0, 5000)):
        node.switch(time, cpu, 0)
    for start in range(110, 4900, 20):
        served(node, API, ("10.0.0.9", 50000), start, start + 1)
        run(node, API, start, start + 1.1)
    for start in (1000, 2000, 3000):
        served(node, API, ("10.0.0.9", 50000), start, start + 400.5)
        run(node, API, start, start + 0.3)
        run(node, API, start + 400, start + 400.6, flags=0, by=1)
    return node


def test_an_event_loops_call_is_followed_into_the_thread_that_had_its_job(tmp_path):
    node = event_loop()
    for start in (1000, 2000, 3000):
        run(node, API + 1, start + 0.2, start + 0.5, flags=0, cpu=1, by=0)
        made(node, API + 1, ("10.0.0.1", 40000), start + 0.4, start + 399.5)
        run(node, API + 1, start + 399.5, start + 400.1, cpu=1)
    assert found(analyzed(tmp_path, node)) == [("SlowPeer", "api-0", "10.96.0.7:5432")]


@pytest.mark.parametrize(("threads", "kind"), [(2, "WorkersBusy"), (1, "Unexplained")])
def test_a_job_waited_for_a_pool_only_if_several_threads_were_busy(tmp_path, threads, kind):
    node = event_loop()
    for start, index in itertools.product((1000, 2000, 3000), range(1, threads + 1)):
        run(node, API + index, start - 50, start + 400.1, TIMER, cpu=index)
    assert [it.kind for it in analyzed(tmp_path, node).findings] == [kind]


def test_a_long_requests_client_is_named_although_its_thread_runs_on_after_the_answer(tmp_path):
    a, b, c = nodes = cluster()
    for start in range(100, 900, 20):
        through_the_database(a, b, start)
    for start in (1000, 2000, 3000):
        end, ours, theirs = start + 300, ("10.0.0.1", 40000), ("10.0.0.3", 40000)
        made(c, JOB, theirs, start - 5.1, end + 0.1)
        served(b, DB, theirs, start - 5, end)
        run(b, DB, start - 5, end + 1)
        served(a, API, ("10.0.0.9", 50000), start, end + 1.5)
        run(a, API, start, start + 0.3)
        made(a, API, ours, start + 0.2, end + 1)
        served(b, DB, ours, start + 0.3, end + 0.9, read=end + 0.5)
        run(a, API, end + 1, end + 1.6)
    summary = analyzed(tmp_path, *nodes, report=report("shop", selected_pods=["uid-api-0"]))
    assert found(summary) == [("WorkersBusy", "api-0", "jobs/report-0")]


def test_a_throttled_callee_says_whose_calls_it_delayed(tmp_path):
    a, b, _ = cluster()
    b.events.clear()
    made_up.throttled(b, "shop/db-0", DB)
    for start in range(120, 4900, 100):
        end, connection = start + 81, ("10.0.0.1", 40000)
        served(a, API, ("10.0.0.9", 50000), start, end + 0.5)
        run(a, API, start, start + 0.3)
        made(a, API, connection, start + 0.2, end + 0.2)
        run(a, API, end + 0.2, end + 0.6)
        served(b, DB, connection, start + 0.3, end + 0.1, read=end - 0.5)
    summary = analyzed(tmp_path, a, b, report=report("shop", selected_pods=["uid-api-0"]))
    (finding,) = summary.findings
    assert (finding.kind, finding.pod, finding.own) == ("CpuThrottled", "db-0", True)
    assert "The usual call that shop/api served took 8" in finding.message
    assert finding.delayed_calls == 48
