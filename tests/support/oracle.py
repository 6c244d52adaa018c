"""Compares the analysis with what Trace Processor computes from the same trace."""

import itertools
import re

import pytest

from tests.support import queries, trace_processor, traces

# A state that is unfinished at the end has no length. The analysis counts one that is long.
# Where a thread's switches are missing, Trace Processor has it wait through its next sleep.
_STATES = """
    with ends as (
        select machine_id, max(ts) as ts from thread_state join thread using (utid) group by 1
    ),
    wakeups as materialized (
        select ts, extract_arg(f.arg_set_id, 'pid') as tid, machine_id
        from ftrace_event f join cpu using (ucpu) where name = 'sched_waking'
    ),
    states as (
        select utid, state, iif(dur < 0, e.ts, s.ts + dur) as ts_end, dur, coalesce(
            iif(waker_utid is not null and dur not between 0 and 1e7, (
                select max(w.ts) from wakeups w
                where w.tid = t.tid and w.machine_id is t.machine_id
                and w.ts between s.ts + 1e7 and iif(dur < 0, e.ts, s.ts + dur)
            ), null), s.ts
        ) as ts
        from thread_state s join thread t using (utid) join ends e on e.machine_id is t.machine_id
        where state in ('Running', 'R', 'R+', 'D')
    )
    select m.raw_id, {owner}, s.state, s.ts_end - s.ts
    from states s join thread t using (utid) {join}
    left join machine m on m.id = t.machine_id
    where s.dur > 0 or s.dur < 0 and s.ts_end - s.ts >= 5e8
"""
# Trace Processor drops each CPU's first compact switch, and so the run that it begins. The analysis
# counts that run, which ends where Trace Processor's schedule of that CPU begins.
_FIRST_RUNS = """
    select m.raw_id, {owner}, f.cpu
    from (
        select machine_id, cpu.cpu, min(ts) as ts from sched join cpu using (ucpu) group by ucpu
    ) f
    join thread_state s on s.ts = f.ts and s.state != 'Running'
    join thread t on t.utid = s.utid and t.machine_id is f.machine_id {join}
    left join machine m on m.id = t.machine_id
"""


def assert_agrees(path, summary, pods, tolerance=0.01, slack=0.002, tables=None):
    """Assert that these pods, or processes, have Trace Processor's times and latencies.

    With `tables`, so must the sums of their intervals.
    """
    assert pods
    machines = {it.name: it.machine_id for it in summary.nodes}
    with trace_processor.opened(path) as trace:
        if pods[0].namespace:
            queries.set_up(trace)
        owner, table = ("pod", "pod_process") if pods[0].namespace else ("pid", "process")
        parts = {"owner": owner, "join": f"join {table} using (upid)"}
        rows = trace.rows(_STATES.format(**parts))
        lengths = _first_compact_runs(path)
        rows += [
            (machine, who, "First", lengths.get((machine or 0, cpu), 0))
            for machine, who, cpu in trace.rows(_FIRST_RUNS.format(**parts))
        ]
    for pod in pods:
        name = pod.name if pod.namespace else int(re.search(r"\[(\d+)\]$", pod.name)[1])
        own = [it[2:] for it in rows if (it[0] or 0, it[1]) == (machines[pod.node], name)]
        running, first, waits, disk = (
            sorted(length / 1e9 for state, length in own if state in states)
            for states in (["Running"], ["First"], ["R", "R+"], ["D"])
        )
        ours = (pod.running_seconds, pod.throttled_seconds + pod.waiting_seconds, pod.disk_seconds)
        dropped = min(max(pod.running_seconds - sum(running), 0), sum(first))
        theirs = (sum(running) + dropped, sum(waits), sum(disk))
        assert ours == pytest.approx(theirs, rel=tolerance, abs=slack), pod.name
        if tables:
            assert tables.times_of(pod) == pytest.approx(theirs, rel=tolerance, abs=slack), pod.name
        assert pod.latency.worst_seconds == pytest.approx(waits[-1], rel=tolerance), pod.name
        for found, rank in ((pod.latency.p50_seconds, 0.5), (pod.latency.p99_seconds, 0.99)):
            near = waits[max(int(rank * len(waits)) - 2, 0) : int(rank * len(waits)) + 2]
            assert 0.93 * near[0] <= found <= 1.07 * near[-1], pod.name


def _first_compact_runs(path):
    """Return the time between the first two compact switches, by machine and CPU."""
    found = {}
    for packet in traces.packets(path.read_bytes()):
        bundle = packet.ftrace_events
        times = found.setdefault((packet.machine_id, bundle.cpu), [])
        times += itertools.accumulate(bundle.compact_sched.switch_timestamp[:2])
    return {key: it[1] - it[0] for key, it in found.items() if len(it) > 1}


def throttled(path, pod):
    """Return how long a pod was throttled while the schedule was recorded, by its cpu.stat files.

    There is one amount for each cgroup that has a limit: its container's, and perhaps its own.
    """
    with trace_processor.opened(path) as trace:
        queries.set_up(trace)
        rates = trace.column(f"""
            select (max(value) - min(value)) / (max(ts) - min(ts))
            from counter c join track t on t.id = c.track_id
            join track k on k.id = t.parent_id join track p on p.id = k.parent_id
            where t.name = 'Throttled time' and '{pod.name}' in (k.name, p.name)
            group by t.id having max(value) > min(value)
        """)
        seconds = trace.value(f"""
            select (max(ts + dur) - min(ts)) / 1e9
            from thread_state join thread using (utid) join pod_process using (upid)
            where pod = '{pod.name}' and dur > 0
        """)
    return [it * seconds for it in rates]
