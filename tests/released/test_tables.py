"""The tables of each release's traces, and the manual's queries of them.

recorder/made_up/node.py says what happens in each period of 100 ms.
"""

from pytest import approx

from tests.analysis import made_up_calls
from tests.analysis.test_tables import written
from tests.released.sessions import ROOT, each, each_session
from tests.support import oracle, queries
from tests.support.tables import Made

ONE_WAIT = 0.0101
"""At an edge of these short traces, Trace Processor has one more of export's waits."""


@each("**/trace.pftrace")
def test_the_tables_agree_with_the_summary(path, tmp_path):
    it = Made(tmp_path, path)
    assert it.rows("select count(*) > 10 from intervals") == [(True,)]
    it.assert_agrees()


@each_session("stream")
def test_the_tables_agree_with_trace_processor(recorded, tmp_path):
    it = Made(tmp_path, path := recorded.store / "trace.pftrace")
    oracle.assert_agrees(path, it.summary, it.summary.pods, slack=ONE_WAIT, tables=it)


@each_session("ring")
def test_a_snapshot_of_two_hosts(recorded, tmp_path):
    paths = sorted(recorded.store.glob("host-*/snapshots/01-manual/trace.pftrace"))
    it = Made(tmp_path, *paths)
    it.assert_agrees()
    for path, node in zip(paths, ("node-a", "node-b"), strict=True):
        pods = [pod for pod in it.summary.pods if pod.node == node]
        oracle.assert_agrees(path, it.summary, pods, slack=ONE_WAIT, tables=it)
    origins = it.rows("select distinct round(start_ns / 1e9 - offset_seconds, 6) from intervals")
    assert origins == [(approx(it.summary.start_ns / 1e9, abs=1e-6),)]


def about(value):
    return approx(value, rel=0.03) if isinstance(value, int | float) else value


def test_every_query_of_the_manual(tmp_path):
    page = queries.blocks("diagnose/queries.md")
    it = Made(tmp_path, ROOT / "0.2.0/stream/store/trace.pftrace")

    def assert_gives(heading, *rows):
        expected = [tuple(map(about, row)) for row in rows]
        assert it.rows(page.pop(heading)) == expected, heading

    checkout, ledger, export = ("shop", "checkout-1"), ("shop", "ledger-1"), ("batch", "export-1")
    assert_gives(
        "CPU time by pod",
        ("node-b", *export, 4, 0, 1),
        ("node-b", *ledger, 1, 0, 3.5),
        ("node-a", *checkout, 0.5, 4.5, 0),
    )
    assert_gives("The wait between two workloads", (3.45,))
    assert_gives(
        "Who preempted a pod",
        (*ledger, "batch", "export", 3.45),
        (*export, "shop", "ledger", 1),
        (*ledger, None, "(other)", 0.039),
    )
    assert_gives(
        "Run-queue latency by pod",
        (*checkout, 50, 0.09, 0.09),
        (*ledger, 100, 0.0345, 0.039),
        (*export, 100, 0.01, 0.01),
    )
    by_second = [(second, 0.1, 0.9) for second in range(5)]
    assert_gives("One workload over time", *by_second, (5, 0.01, None))
    assert_gives("What woke a workload", ("Sleeping", "Thread", "export", 50, 0.55))
    assert_gives("Throttled periods", (*checkout, "app", 40, 40), (*checkout, None, 40, 40))
    # The counters were first read a second after the schedule began.
    assert_gives(
        "Checking a pod's CPU time",
        ("node-a", *checkout, 0.4, 0.5),
        ("node-b", *ledger, 0.8, 1),
        ("node-b", *export, 3.25, 4),
    )
    request = f"{1:032}"
    assert_gives(
        "The slowest requests",
        (request, "checkout", "POST /pay", "checkout-1", 0.4),
        (request, "ledger", "POST /book", "ledger-1", 0.13),
    )
    hottest = it.rows(page.pop("The hottest functions"))
    assert {row[:3]: row[3] for row in hottest} == approx(
        {(of.namespace, of.workload, "add_up_prices"): of.seconds for of in it.summary.profiles},
        abs=1e-6,
    )
    # No release has recorded calls yet.
    it = Made(tmp_path, written(tmp_path / "calls", *made_up_calls.row_lock()))
    assert_gives(
        "Requests between nodes",
        ("a", "api", "db", 43, 0.001, 0.7),
        ("c", "report", "db", 3, 0.00092, 0.00092),
    )
    assert not page
