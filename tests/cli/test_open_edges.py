"""What `open` shows of a request or a finding that reaches beyond the trace."""

import json

import pytest

from fleettrace_analysis.analyze import analyze
from fleettrace_cli import excerpts
from fleettrace_cli.errors import CommandError
from fleettrace_cli.viewer import server, start
from fleettrace_common.traces.messages import TracePacket
from tests.analysis import made_up
from tests.analysis.made_up import MS, START
from tests.cli import crowded
from tests.cli.test_excerpts import parsed
from tests.support import trace_processor

DAY = 86_400_000 * MS
LAYOUT = """
    select ts, dur, name, internal_layout(ts, dur) over (
      order by ts rows between unbounded preceding and current row)
    from ({}) order by ts"""
"""The UI lays a track out with this. If it fails, the track is shown as crashed."""


def shown(path, summary, *flags):
    """Return the view in ms, and the rows of each pinned track. The UI must accept the view."""
    excerpt, _ = excerpts.carried_by(path) or (None, None)
    chosen = start.choose(summary, excerpt, parsed(*flags))
    view = [int(chosen.parameters[it]) for it in ("visStart", "visEnd")]
    tracks = []
    with trace_processor.opened(chosen.packets + path.read_bytes()) as trace:
        assert trace.faults() == {}
        ((first, last),) = trace.rows("select * from trace_bounds")
        assert first <= view[0] < view[1] <= last
        for it in json.loads(chosen.parameters["startupCommands"]):
            if "SliceTrack" in it["id"]:
                tracks.append(trace.rows(LAYOUT.format(it["args"][0])))
            elif "RunQuery" in it["id"]:
                trace.rows(it["args"][0])
    return [(it - START) / MS for it in view], tracks


def with_a_request(path, begins, ends, cut_off=0, has_end=True):
    """The recording lasts from 0 to 2 s, and the request's thread runs from 1.5 s to its end."""
    node = made_up.Node("a")
    node.pod("shop/web", 100)
    node.switch(0, 0, 0)
    node.switch(1500, 0, 100)
    node.switch(0, 1, 0)
    node.switch(2000, 1, 0)
    root = made_up.span("GET /", begins, ends, kind="server")
    made_up.spans(node, "shop/web", "web", made_up.span("inner", begins, ends - 100, root), root)
    for packet in node.of_host:
        packet.trusted_packet_sequence_id = 9
        event = packet.track_event
        if event.type == event.TYPE_SLICE_BEGIN and cut_off:
            event.debug_annotations.add(name="cut_off_ns", int_value=cut_off)
            next(
                it for it in event.debug_annotations if it.name == "duration_ns"
            ).int_value += cut_off
        if event.type == event.TYPE_SLICE_END and not has_end:
            packet.ClearField("track_event")
    clock = TracePacket(clock_snapshot={"clocks": [{"clock_id": 6, "timestamp": START}]})
    path.write_bytes(made_up.serialized([clock, *node.packets()]))
    summary = analyze(path)
    return summary, f"--request={summary.requests[0].trace_id}"


def test_a_request_that_began_before_the_host_booted(tmp_path):
    summary, flag = with_a_request(path := tmp_path / "trace", -500, 1000, cut_off=DAY)
    assert summary.requests[0].start_ns < 0
    view, (why, spans, _) = shown(path, summary, flag)
    assert view == [-3000, 2000]
    assert why[0][2].startswith("GET / of web took 86,40")
    assert [it[2:] for it in spans] == [
        ("web: GET / (began earlier)", 0),
        ("web: inner (began earlier)", 1),
    ]


def test_a_request_that_outlasts_the_trace_and_never_ends(tmp_path):
    summary, flag = with_a_request(path := tmp_path / "trace", 1000, 11_000, has_end=False)
    view, (_, spans, threads) = shown(path, summary, flag)
    assert view == [500, 5000]
    assert [it[1] for it in spans] == [-1, -1]
    assert [it[:3] for it in threads] == [(START + 1500 * MS, -1, "running")]


def test_an_excerpt_opens_at_the_part_of_its_request_that_it_has(tmp_path):
    summary, flag = with_a_request(path := tmp_path / "trace", -500, 1800)
    args = parsed(flag, "--start=1s", "--end=1.25s")
    excerpts.write(excerpts.Source([path]), part := tmp_path / "part", args, summary)
    view, (why, spans, _) = shown(part, excerpts.carried_by(part)[1])
    assert view == [1000, 1250]
    assert why[0][:2] == (START + 1000 * MS, 250 * MS)
    assert [it[2] for it in spans] == ["web: GET /", "web: inner"]


@pytest.mark.parametrize(
    ("first", "worst", "view"),
    [(-DAY, (-DAY, 1100 * MS), (0, 2000 * MS)), (900 * MS, (DAY, DAY), (900 * MS, 2000 * MS))],
)
def test_a_worst_moment_outside_the_events_crashes_no_track(tmp_path, first, worst, view):
    (path := tmp_path / "trace").write_bytes(crowded.trace())
    summary = crowded.summary()
    summary.start_ns = first
    summary.findings[0].worst.start_ns, summary.findings[0].worst.end_ns = worst
    seen, tracks = shown(path, summary)
    assert seen == [(it - START) / MS for it in view]
    assert all(tracks)


def test_an_impossible_number_in_a_summary_is_named(tmp_path):
    (path := tmp_path / "trace").write_bytes(crowded.trace())
    summary = crowded.summary()
    summary.findings[0].worst.end_ns = summary.end_ns = 1 << 70
    with pytest.raises(CommandError, match="has an impossible value"):
        server.show(excerpts.Source([path]), summary, parsed("--no-browser"))
