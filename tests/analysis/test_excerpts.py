"""Excerpts, which Trace Processor compares with the traces that they were cut from."""

from datetime import UTC, datetime

import pytest

from fleettrace_analysis.analyze import analyze
from fleettrace_analysis.excerpt import writer
from fleettrace_common.traces import ids
from fleettrace_common.traces.messages import TracePacket
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_host.buffer import remote_flows
from tests.analysis import made_up
from tests.analysis.made_up import MS, START
from tests.support import trace_processor, traces

NOON = datetime(2030, 1, 31, 12, tzinfo=UTC)
SCHEDULE = """
    select m.raw_id, c.cpu, t.tid, max(s.ts, {0}), iif(s.dur < 0, {1}, min(s.ts + s.dur, {1}))
    from sched s join thread t using (utid) join cpu c using (ucpu)
    join machine m on m.id = c.machine_id
    where t.tid and s.ts < {1} and (s.dur < 0 or s.ts + s.dur > {0}) order by 1, 2, 4"""


def nodes():
    a, b = made_up.two_troubles()
    b.process(220, "spinner")
    b.switch(1, 1, 0)
    b.switch(2, 1, 220)  # It keeps this CPU for the whole trace.
    return a, b


@pytest.fixture
def cut(tmp_path):
    """Returns the paths of a trace of these nodes and of its excerpt."""

    def run(made, more=(), compact=True, compress=False, **choice):
        clocks = [(6, START), (1, int(NOON.timestamp()) * 10**9)]
        clocks = [{"clock_id": clock, "timestamp": time} for clock, time in clocks]
        packets = [TracePacket(clock_snapshot={"clocks": clocks})]
        for node in made:
            own = node.packets(compact)
            empty = [
                TracePacket(machine_id=node.machine, ftrace_events={"cpu": cpu})
                for cpu in range(node.cpus)
            ]
            packets += [*own[:2], *empty, *own[2:]]
        whole, part = tmp_path / "whole", tmp_path / "part"
        whole.write_bytes(made_up.serialized([*packets, *more], compress))
        writer.write(whole, part, **choice)
        return whole, part

    return run


def rows(path, sql):
    with trace_processor.opened(path) as trace:
        assert trace.faults() == {}
        return trace.rows(sql)


def slices(node, track, *events):
    """Each event is a time and a name, or a time alone for an end."""
    for time, *name in events:
        kind = "TYPE_SLICE_BEGIN" if name else "TYPE_SLICE_END"
        event = {"type": kind, "track_uuid": node.track(track), "name": next(iter(name), None)}
        node.packet(time, track_event=event)


@pytest.mark.parametrize("choice", [{"nodes": ["b"]}, {"pods": ["ledger-1"]}])
def test_a_node_keeps_all_of_its_events_and_its_findings(cut, choice):
    whole, part = cut(nodes(), compress=True, **choice)
    query = SCHEDULE.format(0, 1 << 62)
    assert rows(part, query) == [it for it in rows(whole, query) if it[0] == 2] != []
    before, after = analyze(whole), analyze(part)
    assert [it.name for it in after.nodes] == ["b"]
    messages = [it.message for it in before.findings if it.node == "b"]
    assert [it.message for it in after.findings] == messages != []
    assert (after.limitations[0].reason, after.limitations[0].message) == (
        "Excerpt",
        "This is an excerpt of a larger trace. It has only b.",
    )


@pytest.mark.parametrize("compact", [True, False])
def test_a_range_has_the_same_schedule_from_its_first_moment_on(cut, compact):
    whole, part = cut(nodes(), compact=compact, times=(1.205, 2.955))
    query = SCHEDULE.format(START + 1205 * MS, START + 2955 * MS)
    kept = rows(part, query)
    assert kept == rows(whole, query)
    assert (2, 1, 220, START + 1205 * MS, START + 2955 * MS) in kept
    ((first, last),) = rows(part, "select min(ts), max(ts) from sched")
    assert (first, last) == (START + 1205 * MS, START + 2951 * MS)
    assert {it.name for it in analyze(part).pods} >= {"shop/checkout-1", "bank/ledger-1"}


def test_slices_that_cross_an_edge_keep_their_true_lengths(cut):
    a, b = nodes()
    slices(a, "one", (100, "all"), (200, "early"), (300,), (900, "into"), (950, "early"), (960,))
    slices(a, "one", (1100,), (1500, "out"), (2100, "late"), (2200,), (2300,), (2400,))
    slices(a, "one", (2500, "late"), (2600,))
    slices(b, "shared", (500,), (400, "early"), (2700,), (2600, "late"), (1200,), (800, "into"))
    slices(b, "open", (700, "unended"))
    _, part = cut([a, b], times=(1, 2))
    query = f"""select name, (ts - {START}) / {MS}, iif(dur < 0, -1, dur / {MS}) from slice
        where category is null order by ts"""
    assert rows(part, query) == [
        ("all", 100, 2300),
        ("unended", 700, -1),
        ("into", 800, 400),
        ("into", 900, 200),
        ("out", 1500, 800),
    ]


def test_names_that_were_interned_before_the_range_are_kept(cut):
    a, _ = nodes()
    event = {"type": "TYPE_INSTANT", "name_iid": 1}
    defaults = {"track_event_defaults": {"track_uuid": a.track("thread")}}
    a.packet(10, sequence_flags=1, trace_packet_defaults=defaults)
    names = {"event_names": [{"iid": 1, "name": "tick"}]}
    a.packet(20, sequence_flags=2, track_event=event, interned_data=names)
    for time in (500, 1500, 2500):
        a.packet(time, sequence_flags=2, track_event=event)
    made_up.samples(a, 100, 100, (500, 1600, 2500), "main", "work")
    _, part = cut([a], times=(1, 2))
    query = """select s.name, t.name, ts from slice s join track t on t.id = track_id
        where category is null union all
        select f.name, '', ts from perf_sample p
        join stack_profile_callsite c on c.id = p.callsite_id
        join stack_profile_frame f on f.id = c.frame_id"""
    assert rows(part, query) == [
        ("tick", "thread", START + 1500 * MS),
        ("work", "", START + 1600 * MS),
    ]


def test_counters_begin_with_the_values_that_they_had(cut):
    a, _ = nodes()
    for time, value in ((100, 1), (200, 2), (1500, 3), (2500, 4)):
        a.counters("shop/cart-1", time, {"Queue": value})
    for time, process in ((100, {"vm_swap_kb": 1}), (200, {"vm_size_kb": 2}), (2500, {})):
        a.packet(time, process_stats={"processes": [{"pid": 110, "vm_size_kb": 9} | process]})
    _, part = cut([a], times=(1, 2))
    query = """select name, value from counter c join track t on t.id = c.track_id
        where name in ('Queue', 'mem.swap', 'mem.virt') order by name, ts"""
    assert rows(part, query) == [("Queue", 2), ("Queue", 3), ("mem.swap", 1024), ("mem.virt", 2048)]


def test_what_the_host_wrote_about_other_nodes_is_left_out(cut):
    host = made_up.Node(machine=0)
    for node in ("a", "b"):
        for path in (("Kubernetes", f"Node {node}", "Pod x"), (f"Requests on {node}", "shop/x")):
            event = {"type": "TYPE_INSTANT", "track_uuid": host.track(*path), "name": node}
            host.packet(10, track_event=event)
        end = Commit.FlowEnd(timestamp=START + MS, name=node.encode(), passing=[ids.stable(node)])
        for packet in remote_flows.packets([end], f"{node}: app 1", int):
            packet.trusted_packet_sequence_id = 9
            host.others.append(packet)
    _, part = cut(nodes(), host.others, nodes=["a"])
    assert rows(part, "select name from slice where name in ('a', 'b')") == [("a",)] * 3
    names = {it.track_descriptor.name for it in traces.packets(part.read_bytes())}
    assert not names & {"Node b", "Requests on b", "b: app 1"}


def test_a_time_of_day_and_the_mark_of_the_range(cut):
    _, part = cut(nodes(), pods=["shop/cart-1"], times=(NOON.replace(second=3), None))
    assert rows(part, "select ts, name from slice where category = 'excerpt'") == [
        (
            START + 3000 * MS,
            "This is an excerpt of a larger trace. It has only a, and only the time from 3s to "
            "5.001s.",
        )
    ]


def test_a_trace_with_only_apps_counts_from_their_first_event(cut):
    a = made_up.Node("a", ahead=9000 * MS)
    slices(a, "one", (1000, "first"), (1100,), (3000, "second"), (3100,))
    _, part = cut([a], times=(1.5, None))
    assert rows(part, "select name from slice where category is null") == [("second",)]


def test_the_excerpt_of_a_damaged_trace_says_so(cut, tmp_path):
    whole, part = cut(nodes(), nodes=["a"])
    whole.write_bytes(whole.read_bytes()[:-3])
    said = writer.write(whole, part, ["a"]).description
    assert "Only the start of that trace was read, since it is cut off" in said
    assert analyze(part).limitations[0].message == said


@pytest.mark.parametrize(
    ("choice", "error"),
    [
        ({"nodes": ["a", "c"]}, "--node: the trace has no node c; it has a, b"),
        ({"pods": ["bank/cart-1"]}, "--pod: the trace has no pod bank/cart-1"),
        ({"times": (2, 2)}, "--end: it must be later than --start"),
        ({"times": (6, None)}, "--start: it is after the recording, which lasts from 0s to 5.001s"),
        ({"times": (None, NOON.replace(hour=11))}, "--end: it is before the recording"),
    ],
)
def test_a_mistake_is_named(cut, choice, error):
    with pytest.raises(writer.TraceError, match=error):
        cut(nodes(), **choice)


def test_a_span_of_time_is_judged_by_its_own_length(cut):
    """The excerpt also has the CPU limit, which was written once, at the trace's start."""
    whole, part = cut(made_up.two_troubles(), times=(2.5, 4.5))
    summary = analyze(part)
    assert summary.seconds == pytest.approx(2, abs=0.05)
    assert [it.kind for it in summary.findings] == [it.kind for it in analyze(whole).findings]
    assert made_up.named(summary, "shop/checkout-1").cpu_limit == 0.1
