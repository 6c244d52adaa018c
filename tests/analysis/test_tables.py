"""The tables of made-up traces, whose right values are known exactly."""

import json
import subprocess
import sys

import pytest
from pytest import approx

from fleettrace_analysis.analyze import TraceError, analyze
from fleettrace_analysis.excerpt import writer as excerpts
from fleettrace_analysis.schedule import schedules
from fleettrace_analysis.survey import survey
from fleettrace_analysis.tables import calls, counters, parquet, schedule, schema
from fleettrace_analysis.tables.writer import write
from fleettrace_cli.query.tables import Tables
from fleettrace_common.plan.job import ANALYSIS_MEMORY
from fleettrace_common.wire.calls_pb2 import CallBatch
from tests.analysis import large, made_up, made_up_calls
from tests.analysis.made_up import DISK, MS, RUNNABLE, START, Node, span
from tests.analysis.made_up_calls import API, DB, TIMER
from tests.analysis.test_extreme_numbers import LAST_MS, LATEST
from tests.analysis.test_findings import in_kubernetes, system
from tests.analysis.test_large import five_nodes
from tests.support.tables import Made


def written(path, *nodes):
    path.write_bytes(made_up.serialized([packet for it in nodes for packet in it.packets()]))
    return path


@pytest.fixture
def made(tmp_path):
    return lambda *nodes: Made(tmp_path, written(tmp_path / "trace", *nodes))


def test_each_state_with_its_times_and_who_caused_it(made):
    node = Node(ahead=7000 * MS)
    node.pod("shop/api-0", 20, threads=[21])
    node.pod("batch/export-0", 30)
    node.process(40, "backup")
    node.switch(0, 0, 21)
    node.switch(10, 0, 30, DISK)
    node.wake(15, 21, flags=TIMER)
    node.switch(17, 0, 40)
    node.switch(20, 0, 21)
    node.switch(21, 0, 30)
    node.wake(29, 21)
    node.switch(30, 0, 21)
    node.switch(32, 0, 0)
    it = made(node)
    it.assert_agrees()
    assert it.rows("""
        select state, round(offset_seconds * 1000), round(seconds * 1000), behind_pod,
            behind_workload, latency_seconds, ended_by, waker_workload, waker_tid
        from intervals where tid = 21 order by start_ns
    """) == [
        ("Running", 0, 10, None, None, None, None, None, None),
        ("Blocked", 10, 5, None, None, None, "Interrupt", None, None),
        ("Waiting", 15, 2, "export-0", "export", None, None, None, None),
        ("Waiting", 17, 3, None, "backup", 0.005, None, None, None),
        ("Running", 20, 1, None, None, None, None, None, None),
        ("Sleeping", 21, 8, None, None, None, "Thread", "export", 30),
        ("Waiting", 29, 1, "export-0", "export", 0.001, None, None, None),
        ("Running", 30, 2, None, None, None, None, None, None),
    ]
    place = "node, namespace, pod, workload, container, pid, tid, thread"
    assert it.rows(f"select {place}, min(start_ns) from intervals group by all order by tid") == [
        ("node-a", "shop", "api-0", "api", "app", 20, 21, "task21", START),
        ("node-a", "batch", "export-0", "export", "app", 30, 30, "task30", START + 10 * MS),
        ("node-a", None, None, "backup", None, 40, 40, "task40", START + 17 * MS),
    ]


def test_what_ran_only_while_a_pod_was_throttled_is_not_blamed(made):
    """Behind `bystander` it is throttled all the time, and behind `hog` for a ninth of it."""
    node = Node()
    for name, tid in (("shop/api", 20), ("batch/bystander", 30), ("batch/hog", 40)):
        node.pod(name, tid)
    for time in range(0, 4000, 100):
        node.switch(time, 0, 20, RUNNABLE)
        node.switch(time + 10, 0, 30 if time < 2000 else 40, RUNNABLE)
    node.switch(4000, 0, 20, RUNNABLE)
    for count in range(9):
        throttled = 450 * min(count, 4) + 50 * max(count - 4, 0)
        values = {"Throttled time": throttled * MS, "Throttled periods": count}
        node.counters("shop/api", 500 * count + 1, values | {"CPU periods": 5 * count})
    it = made(node)
    it.assert_agrees()
    assert it.sums("""
        select offset_seconds >= 2, state, behind_workload, sum(seconds) from intervals
        where pod = 'api' and state != 'Running' group by all
    """) == approx(
        {
            (False, "Throttled", None): 1.8,
            (True, "Throttled", None): 0.2,
            (True, "Waiting", "hog"): 1.6,
        }
    )


def test_a_wait_with_more_turns_than_are_remembered_has_no_hole(made, monkeypatch):
    monkeypatch.setattr(schedules, "_HISTORY_SIZES", (16, 16))
    node = Node()
    for name, tid in (("shop/api", 20), ("a/one", 30), ("a/two", 31)):
        node.pod(name, tid)
    node.switch(0, 0, 20)
    for time in range(1, 101):
        node.switch(time, 0, 30 + time % 2, RUNNABLE)
    node.switch(101, 0, 20)
    it = made(node)
    it.assert_agrees()
    waits = "from intervals where pod = 'api' and state = 'Waiting'"
    starts, lengths = zip(
        *it.rows(f"select offset_seconds, seconds {waits} order by 1"), strict=True
    )
    assert starts == approx([0.001 + 0.00625 * at for at in range(16)])
    assert lengths == approx([0.00625] * 16)


def everything():
    others = made_up_calls.row_lock()
    for machine, node in enumerate(others, 10):
        node.machine = machine
    return [*five_nodes(), *others]


def contents(it):
    return {table.name: it.rows(f"from {table.name} order by all") for table in schema.TABLES}


def test_batches_and_several_hosts_give_the_same_rows(made, tmp_path, monkeypatch):
    nodes = everything()
    whole = made(*nodes)
    whole.assert_agrees()
    expected = contents(whole)
    assert all(expected.values())

    monkeypatch.setattr(survey, "_MOST_RECORDS", 1000)
    monkeypatch.setattr(schedule, "_INTERVALS_AT_ONCE", 7)
    monkeypatch.setattr(calls, "_CALLS_AT_ONCE", 7)
    monkeypatch.setattr(counters, "_VALUES_AT_ONCE", 7)
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 2)
    assert contents(made(*nodes)) == expected

    hosts = Made(tmp_path, *(written(tmp_path / f"host-{it}", *nodes[it::2]) for it in (0, 1)))
    hosts.assert_agrees()
    assert contents(hosts) | {"findings": ()} == expected | {"findings": ()}


def test_too_many_threads_get_several_rows_that_add_up(made, monkeypatch):
    monkeypatch.setattr(schedule, "_MOST_THREADS", 2)
    it = made(*made_up.two_troubles())
    it.assert_agrees()
    assert it.rows("select count(*) > count(distinct tid) from threads") == [(True,)]


def test_calls_through_a_service_name_the_pods_at_both_ends(made):
    it = made(*made_up_calls.row_lock())
    assert it.rows("""
        select pod, kind, port, peer_address, peer, peer_workload, count(*), round(max(seconds), 5)
        from calls group by all order by all
    """) == [
        ("api-0", "Made", 5432, "10.96.0.7", "shop/db-0", "db", 43, 0.70102),
        ("api-0", "Served", 8000, "10.0.0.9", "10.0.0.9", None, 43, 0.7015),
        ("db-0", "Served", 5432, "10.0.0.1", "shop/api-0", "api", 43, 0.7008),
        ("db-0", "Served", 5432, "10.0.0.3", "jobs/report-0", "report", 3, 0.0007),
        ("report-0", "Made", 5432, "10.96.0.7", "shop/db-0", "db", 3, 0.00092),
    ]
    first = "select start_ns, offset_seconds, unread_seconds from calls where pod = 'db-0'"
    assert it.rows(f"{first} order by 1 limit 1") == [(START + 100_300_000, 0.1003, 20e-6)]


def test_peers_whose_end_of_a_call_is_not_known(made):
    """Only the first was seen at both ends. The third has its port, but at another time."""
    a, b, c = made_up_calls.cluster()
    client = ("10.0.0.1", 40000)
    made_up_calls.made(a, API, client, 100, 101)
    made_up_calls.served(b, DB, client, 100.2, 100.8)
    in_kubernetes(c, "cache-0", "Phase", 0, "Running", ip="10.0.0.5", namespace="x", workload="c")
    for time, kind, port, server in (
        (200, CallBatch.MADE, 40001, ("10.96.0.7", 5432)),
        (300, CallBatch.MADE | CallBatch.FAILED, 40000, ("192.0.2.1", 443)),
        (400, CallBatch.CONNECT, 40002, ("10.0.0.5", 6379)),
        (500, CallBatch.FILE_LOCK, 0, ("0.0.0.0", 0)),
    ):
        made_up_calls.write(a, kind, (client[0], port), server, API, API, time + 1, time + 1, time)
    assert made(a, b, c).rows("""
        select kind, peer, peer_pod, peer_workload, failed from calls
        where node = 'a' order by start_ns
    """) == [
        ("Made", "shop/db-0", "db-0", "db", False),
        ("Made", "10.96.0.7", None, "db", False),
        ("Made", "192.0.2.1", None, None, True),
        ("Connect", "x/cache-0", "cache-0", "c", False),
    ]


def test_each_pod_has_its_own_loopback_address(made):
    node = Node()
    for pod, tid in (("shop/one", 10), ("shop/two", 20)):
        node.pod(pod, tid)
        ends = ("127.0.0.1", 40000), ("127.0.0.1", 80)
        made_up_calls.write(node, CallBatch.MADE, *ends, tid, tid, 2, 2, 1)
        made_up_calls.write(node, CallBatch.SERVED, *ends[::-1], tid, tid, 1.2, 1.3, 1.8)
    found = made(node).rows("select pod, peer_pod, count(*) from calls group by all order by 1")
    assert found == [("one", "one", 2), ("two", "two", 2)]


def test_spans_samples_and_counters(made):
    node = Node(ahead=5000 * MS)
    node.pod("shop/api-0", 20, has_counters=False)
    for time, value in ((0, 50), (500, 80), (1000, 70)):
        node.counters("shop/api-0", time, {"Memory": value})
    node.counters("shop/api-0", 0, {"CPU time": 5}, container=None)
    # As in a ring, the tracks are described only after their values.
    node.others.sort(key=lambda it: it.HasField("track_descriptor"))
    made_up.samples(node, 21, 20, [250], "main", "work")
    tags = {"http.route": "/pay", "http.response.status_code": 503}
    root = span("GET", 100, 400, kind="server", tags=tags, status={"code": "STATUS_CODE_ERROR"})
    made_up.spans(node, "shop/api-0", "payments", root)
    it = made(node)
    counted = "select container, name, offset_seconds, value, growth from counters"
    assert it.rows(f"{counted} order by all") == [
        ("app", "Memory", 0, 50, 0),
        ("app", "Memory", 0.5, 80, 30),
        ("app", "Memory", 1, 70, -10),
        (None, "CPU time", 0, 5, 0),
    ]
    place = ("node-a", "shop", "api-0", "api")
    assert it.rows("from samples") == [
        (*place, "app", 20, 21, START + 250 * MS, 0.25, 0.01, "work", ["main", "work"])
    ]
    ((*row, attributes),) = it.rows("from spans")
    assert row == [
        *(*place, None, "payments", "GET", "server", START + 100 * MS, 0.1, 0.3, True),
        *(root.trace_id.hex(), root.span_id.hex(), None),
    ]
    assert json.loads(attributes) == tags


def test_empty_tables_have_the_declared_columns(made):
    it = made(system(Node()))
    for table in schema.TABLES:
        relation = it.tables.sql(f"from {table.name}")
        found = list(zip(relation.columns, map(str, relation.types), strict=True))
        assert (found, relation.fetchall()) == ([column[:2] for column in table.columns], [])


def test_a_cut_off_trace_and_an_excerpt(tmp_path):
    whole = written(tmp_path / "whole", *made_up.two_troubles())
    (cut := tmp_path / "cut").write_bytes(whole.read_bytes()[: whole.stat().st_size * 3 // 4])
    excerpts.write(whole, tmp_path / "excerpt", ["b"])
    for path, nodes in ((cut, [("a",), ("b",)]), (tmp_path / "excerpt", [("b",)])):
        it = Made(tmp_path, path)
        it.assert_agrees()
        assert it.summary.partial == (path is cut)
        assert it.rows("select distinct node from intervals order by 1") == nodes


def test_names_that_are_not_utf8(tmp_path):
    node = Node("node-XX")
    made_up.throttled(node, "shop/apiXX", 20, end=1000)
    made_up.samples(node, 20, 20, [5], "mainXX")
    made_up.spans(node, "shop/apiXX", "XX", span("XX", 1, 2, tags={"http.route": "XX"}))
    path = written(tmp_path / "trace", node)
    path.write_bytes(path.read_bytes().replace(b"XX", b"\xff\x1b").replace(b"task", b"\xc3(\0k"))
    it, bad = Made(tmp_path, path), "\ufffd\ufffd"
    assert it.rows("select distinct node, pod, thread from intervals") == [
        (f"node-{bad}", f"api{bad}", "\ufffd(\ufffdk20")
    ]
    assert it.rows("select function from samples") == [(f"main{bad}",)]
    assert it.rows("select name, attributes->>'http.route' from spans") == [(bad, bad)]


def test_times_of_centuries(made):
    a, b = Node("a", 1), Node("b", 2, ahead=LATEST - START)
    a.pod("shop/api", 20)
    a.switch(0, 0, 20)
    a.switch(1, 0, 0, RUNNABLE)
    a.switch(LAST_MS, 0, 20)
    b.switch(-LAST_MS, 0, 20)
    b.switch(1 - LAST_MS, 0, 0)
    made(a, b).assert_agrees()


def test_errors(tmp_path):
    trace = written(tmp_path / "trace", *made_up.two_troubles())
    summary = analyze(trace)
    (other := tmp_path / "other").write_text("hello")
    with pytest.raises(TraceError, match="other is not a Perfetto trace"):
        write([(other, None)], summary, tmp_path)
    assert not list(tmp_path.glob("*.parquet"))
    (folder := tmp_path / "full").mkdir()
    (folder / "intervals.parquet").symlink_to("/dev/full")
    with pytest.raises(OSError, match=r"cannot write .*intervals\.parquet: .*No space left"):
        write([(trace, None)], summary, folder)


_WITHIN_A_LIMIT = """
import pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[2]),) * 2)
from fleettrace_analysis.analyze import analyze
from fleettrace_analysis.tables.writer import write
trace = pathlib.Path(sys.argv[1])
write([(trace, None)], analyze(trace), trace.parent)
"""


@pytest.mark.large
@pytest.mark.timeout(600)
def test_a_thousand_full_nodes_fit_into_twice_the_memory_of_an_analysis(tmp_path):
    trace = large.write(tmp_path / "trace", 1000, seconds=1)
    limit = str(2 * ANALYSIS_MEMORY)
    subprocess.run([sys.executable, "-c", _WITHIN_A_LIMIT, trace, limit], check=True)
    with Tables(tmp_path) as tables:
        assert tables.sql("select count(*) from pods").fetchall() == [(1000 * large.PODS,)]
