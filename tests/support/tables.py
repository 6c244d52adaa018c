"""Makes a trace's tables, and compares their sums with its summary."""

from collections import defaultdict

from pytest import approx

from fleettrace.report import Report
from fleettrace_analysis.analyze import analyze
from fleettrace_analysis.evidence import IDLE, OTHER
from fleettrace_analysis.merge import merge
from fleettrace_analysis.tables.writer import write
from fleettrace_cli.query.tables import Tables

_STATES = ("Running", "Throttled", "Waiting", "Blocked")
_CLOSE = {"rel": 1e-5, "abs": 1e-5}


class Made:
    def __init__(self, directory, *paths):
        """Several paths are those of a session's hosts. A report.json beside one is its report."""
        traces = [(it, _report_beside(it)) for it in paths]
        self._each = each = [analyze(*it) for it in traces]
        self.summary = merge(dict(enumerate(each, 1)), {}) if each[1:] else each[0]
        write(traces, self.summary, directory / "tables")
        self.tables = Tables(directory / "tables")

    def rows(self, sql):
        return self.tables.sql(sql).fetchall()

    def sums(self, sql):
        """Return the last column by the others."""
        return defaultdict(float, {it[:-1]: it[-1] for it in self.rows(sql)})

    def times_of(self, pod):
        """Return how long a summary's pod ran, was ready and was blocked, by its intervals."""
        found = self.sums(
            "select state, sum(seconds) from intervals "
            f"where node = '{pod.node}' and pod = '{pod.pod}' group by all"
        )
        running, throttled, waiting, blocked = (found[it,] for it in _STATES)
        return running, throttled + waiting, blocked

    def assert_agrees(self):
        summary = self.summary
        self._assert_times()
        self._assert_waits()
        counts = self.sums(
            "select namespace, workload, port, count(*) from calls "
            "where kind = 'Served' group by all"
        )
        assert counts == {(it.namespace, it.workload, it.port): it.count for it in summary.calls}
        assert self.rows("select count(*) from spans") == [(summary.span_count,)]
        sampled = self.sums("select namespace, workload, sum(seconds) from samples group by all")
        profiles = defaultdict(float)
        for it in (profile for its in self._each for profile in its.profiles):
            profiles[it.namespace, it.workload] += it.seconds  # A merged summary has only one's.
        assert sampled == approx(profiles, **_CLOSE)
        assert self.rows("select kind, pod, message from findings order by rank") == [
            (it.kind, it.pod, it.message) for it in summary.findings
        ]

    def _assert_times(self):
        times = "running_seconds, throttled_seconds, waiting_seconds"
        pods = self.rows(f"select node, namespace, pod, workload, own, {times} from pods")
        listed = {it[:5]: it[5:] for it in pods}
        assert len(pods) == len(self.summary.pods)
        of_nodes = self.sums("select node, state, sum(seconds) from intervals group by all")
        of_pods = self.sums(
            "select node, namespace, pod, state, sum(seconds) from intervals group by all"
        )
        of_threads = self.sums(
            f"select node, namespace, pod, state, sum(seconds) from (unpivot threads on {times}, "
            "blocked_seconds, sleeping_seconds into name state value seconds) group by all"
        )
        for (*key, state), seconds in of_pods.items():
            assert of_threads[*key, f"{state.lower()}_seconds"] == approx(seconds, **_CLOSE)
        scheduled = {it.name: it for it in self.summary.nodes if it.has_schedule}
        for name, it in scheduled.items():
            assert [of_nodes[name, state] for state in _STATES] == approx(_times(it), **_CLOSE)
        for it in self.summary.pods:
            key = it.node, it.namespace, it.pod
            assert listed[*key, it.workload, it.own] == approx(_times(it)[:3], **_CLOSE)
            if it.node in scheduled:
                found = [of_pods[*key, state] for state in _STATES]
                assert found == approx(_times(it), **_CLOSE), key

    def _assert_waits(self):
        behind = self.sums(f"""
            select node, namespace, pod, if(behind_workload = '{OTHER}', '{IDLE}',
                concat(behind_namespace || '/', coalesce(behind_pod, behind_workload))
            ), sum(seconds) from intervals where state = 'Waiting' group by all
        """)
        waits, longest = (
            self.sums(
                f"select node, namespace, pod, {it}(latency_seconds) from intervals group by all"
            )
            for it in ("count", "max")
        )
        for it in self.summary.pods:
            key = it.node, it.namespace, it.pod
            for share in it.waited_for:
                assert behind[*key, share.name] == approx(share.seconds, **_CLOSE), (key, share)
            if it.latency:
                assert (waits[key], longest[key]) == (it.latency.count, it.latency.worst_seconds)


def _times(it):
    return it.running_seconds, it.throttled_seconds, it.waiting_seconds, it.disk_seconds


def _report_beside(trace):
    path = trace.with_name("report.json")
    return Report.model_validate_json(path.read_bytes()) if path.exists() else None
