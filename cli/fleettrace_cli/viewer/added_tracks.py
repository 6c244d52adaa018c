"""Makes the tracks that `open` adds to a trace, as packets to serve in front of it.

The UI draws arrows only for a trace's own flows, and Trace Processor joins none across machines. So
each step of a path is a track of the host's machine, and one flow goes down the steps and up again.
"""

from collections.abc import Iterator

from fleettrace.summary import Finding, PathStep
from fleettrace_cli.output import printable
from fleettrace_common.traces import ids
from fleettrace_common.traces.messages import Trace, TracePacket, TrackDescriptor, TrackEvent

STEP_NAMES = r"^Step \d+: "

_GROUP = "The slowest call's path"
_ID = ids.stable(_GROUP)
_VIEW = "Where `open` began"
_SEQUENCE = 0xFFFF_FFF0


def first_mark(finding: Finding) -> int | None:
    """Return its time. The UI shows the arrows while a mark is selected."""
    return next((start for _, start, _ in _timed(finding)), None)


def of_view(start: int, end: int) -> bytes:
    """The UI ignores a view that reaches outside the trace, so this slice makes it lie inside."""
    uuid = ids.stable(_VIEW)
    begins = TrackEvent(track_uuid=uuid, type=TrackEvent.TYPE_SLICE_BEGIN, name=_VIEW)
    ends = TrackEvent(track_uuid=uuid, type=TrackEvent.TYPE_SLICE_END)
    track = TracePacket(track_descriptor=TrackDescriptor(uuid=uuid, name=_VIEW))
    events = (
        TracePacket(timestamp=at, track_event=it) for at, it in ((start, begins), (end, ends))
    )
    return _encoded([track, *events])


def of_path(finding: Finding) -> bytes:
    group = TrackDescriptor(uuid=_ID, name=_GROUP, child_ordering=TrackDescriptor.EXPLICIT)
    packets = [TracePacket(track_descriptor=group)]
    for number, (step, start, end) in enumerate(_timed(finding), 1):
        uuid, thread = _ID ^ number, f", {step.thread} ({step.tid})" if step.tid else ""
        name = printable(f"Step {number}: {step.name}{thread}")
        track = TrackDescriptor(uuid=uuid, parent_uuid=_ID, name=name, sibling_order_rank=number)
        packets.append(TracePacket(track_descriptor=track))
        for time, kind, name, flows in (
            (start - 1, TrackEvent.TYPE_SLICE_BEGIN, f"{step.cause} on {step.node}", []),
            (start, TrackEvent.TYPE_INSTANT, "Begins", [_ID]),
            (end, TrackEvent.TYPE_INSTANT, "Ends", [_ID]),
            (end + 1, TrackEvent.TYPE_SLICE_END, "", []),
        ):
            event = TrackEvent(track_uuid=uuid, type=kind, name=printable(name), flow_ids=flows)
            packets.append(TracePacket(timestamp=time, track_event=event))
    return _encoded(packets) if packets[1:] else b""


def _encoded(packets: list[TracePacket]) -> bytes:
    for it in packets:
        it.trusted_packet_sequence_id = _SEQUENCE
    return Trace(packet=packets).SerializeToString()


def _timed(finding: Finding) -> Iterator[tuple[PathStep, int, int]]:
    """Each step lies strictly within the one before, so that the flow passes them in order."""
    start, end = 0, 1 << 63
    for it in finding.path or ():
        if it.start_ns is None or it.end_ns is None:
            return
        start, end = max(start + 1, it.start_ns + 1), min(end - 1, it.end_ns - 1)
        if start >= end:
            return
        yield it, start, end
