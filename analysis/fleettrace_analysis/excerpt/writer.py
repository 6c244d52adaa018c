"""Writes an excerpt: the chosen machines' packets, without the events outside the range."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from fleettrace_analysis.excerpt import joining, label, packets
from fleettrace_analysis.excerpt.choice import Choice, Surveyed, choose
from fleettrace_analysis.excerpt.edges import Edges
from fleettrace_analysis.excerpt.label import Excerpt, Time
from fleettrace_analysis.excerpt.packets import Packet
from fleettrace_analysis.reader import Reader, TraceError
from fleettrace_analysis.survey.processes import text
from fleettrace_analysis.survey.survey import EXCERPT_TRACK, Survey
from fleettrace_common.timing import clocks
from fleettrace_common.traces import bundles, encoding
from fleettrace_common.traces.messages import TracePacket, TrackDescriptor, TrackEvent

__all__ = ["TraceError", "write"]

_EVENTS = {"track_event", "perf_sample", "sys_stats", "process_stats"}
"""The payloads that are cut by their packet's time. Most others are names, clocks and settings."""
_BLOCK = 4 << 20
_SEQUENCE_ID = (1 << 31) - 1


def write(
    traces: Path | Sequence[Path],
    to: Path,
    nodes: Collection[str] = (),
    pods: Collection[str] = (),
    times: tuple[Time | None, Time | None] = (None, None),
    origin: int | None = None,
    earlier: Excerpt | None = None,
) -> Excerpt:
    """Write these nodes, and the nodes of these pods, between two times. Raises TraceError.

    Several traces must be those of one session's hosts. `origin` and `earlier` are as in `choose`.
    The file has no label yet.
    """
    readers = [Reader(it) for it in ([traces] if isinstance(traces, Path) else traces)]
    surveyed = [(it, Survey.of(it)) for it in readers]
    choice = choose(surveyed, nodes, pods, times, origin, earlier)
    used = [it for it in surveyed if it[1].machines.keys() & choice.ranges.keys() - {0}]
    used = used or surveyed[:1]
    description = choice.description
    with to.open("wb") as file:
        for index, (reader, _) in enumerate(used):
            for group in encoding.groups(_kept(used, index, choice), _BLOCK):
                file.writelines(encoding.compressed(encoding.frame([it]) for it in group))
            if reader.damage:
                description += f" Only the start of that trace was read, since {reader.damage}."
            if reader.unreadable:
                description += f" {reader.unreadable:,} bytes of that trace could not be read."
        track = {"uuid": EXCERPT_TRACK, "name": "Excerpt", "description": description}
        file.write(encoding.frame([_own(track_descriptor=track)]))
    share = min(to.stat().st_size / sum(it.path.stat().st_size for it in readers), 1)
    shift = used[0][1].to_trace_clock
    return Excerpt(
        nodes=choice.nodes,
        start_ns=choice.start + shift,
        end_ns=choice.end + shift,
        origin_ns=choice.origin + shift,
        limits_time=choice.limits_time,
        share=share * (earlier.share if earlier else 1),
        description=description,
    )


def _kept(traces: Sequence[Surveyed], index: int, choice: Choice) -> Iterator[bytes]:
    """Yield what is kept of the trace at this index."""

    def read() -> Iterator[Packet]:
        found = packets.read(traces[index][0], choice.ranges)
        return joining.joinable(found, [it for _, it in traces], index) if traces[1:] else found

    edges = Edges(read() if choice.limits_time else (), choice)
    others = _OtherNodes(choice.nodes, is_first=not index)
    is_marked = False
    for packet in read():
        message = packet.message
        start, end = choice.ranges[message.machine_id]
        if others.own(packet) or packet.serialized.startswith(label.TAG):
            yield from _without_payload(packet)
        elif packet.kind == "ftrace_events" and choice.limits_time:
            yield from _bundle(packet, start, end, edges)
        elif packet.number in edges.process_stats:
            message.process_stats.CopyFrom(edges.process_stats[packet.number])
            yield message.SerializeToString()
        elif (
            packet.kind in _EVENTS
            and packet.time
            and not start <= packet.time <= end
            and packet.number not in edges.needed
            and "k8s.containers" not in message.track_event.categories  # It names a process's pod.
        ):
            yield from _without_payload(packet)
        else:
            yield packet.serialized
        # Trace Processor needs the clocks first, and may reject events that come far too late.
        if packet.kind == "clock_snapshot" and not message.machine_id and not is_marked:
            is_marked = True
            yield from _mark(choice)


class _OtherNodes:
    """Follows the tracks that the host writes about nodes that are not chosen."""

    def __init__(self, chosen: frozenset[str] | None, is_first: bool) -> None:
        """Every host has the tracks that belong to no node, so only the first one's are kept."""
        self._chosen = chosen
        self._is_first = is_first
        self._roots: dict[int, str] = {}
        self._tracks = {EXCERPT_TRACK}  # An excerpt of an excerpt gets a new mark.

    def own(self, packet: Packet) -> bool:
        if packet.message.machine_id:
            return False
        if packet.kind == "track_descriptor":
            track = packet.message.track_descriptor
            if track.parent_uuid in self._tracks or self._is_unwanted(track):
                self._tracks.add(track.uuid)
            return track.uuid in self._tracks
        return packet.message.track_event.track_uuid in self._tracks

    def _is_unwanted(self, track: TrackDescriptor) -> bool:
        if node := self._node(track):
            return bool(self._chosen and node not in self._chosen)
        return not self._is_first and self._roots.get(track.parent_uuid) == "Kubernetes"

    def _node(self, track: TrackDescriptor) -> str | None:
        name, root = text(track.name), self._roots.get(track.parent_uuid)
        if not track.parent_uuid and name in ("Kubernetes", "Flows between nodes"):
            self._roots[track.uuid] = name
        elif not track.parent_uuid and name.startswith("Requests on "):
            return name.removeprefix("Requests on ")
        elif root == "Kubernetes" and name.startswith("Node "):
            return name.removeprefix("Node ")
        elif root == "Flows between nodes":
            return name.partition(": ")[0]
        return None


def _bundle(packet: Packet, start: int, end: int, edges: Edges) -> Iterator[bytes]:
    message, bundle = packet.message, packet.message.ftrace_events
    if switch := edges.switches.get(packet.number):
        # It is not compact, because Trace Processor skips a CPU's first compact switch.
        event = {"timestamp": start, "pid": 0, "sched_switch": {"prev_pid": 0, **switch}}
        yield TracePacket(
            machine_id=message.machine_id or None,
            trusted_packet_sequence_id=message.trusted_packet_sequence_id,
            ftrace_events={"cpu": bundle.cpu, "event": [event]},
        ).SerializeToString()
    first, last = bundles.extent(bundle) or (start, end)
    if start <= first and last <= end:
        yield packet.serialized
    elif last < start or end < first:
        yield from _without_payload(packet)
    else:
        bundles.trim(bundle, start, end)
        if first < start:
            bundle.ClearField("lost_events")
        yield message.SerializeToString()


def _without_payload(packet: Packet) -> Iterator[bytes]:
    """Yield the rest of a packet, if later packets of its sequence depend on that."""
    message = packet.message
    if (
        message.HasField("interned_data")
        or message.HasField("trace_packet_defaults")
        or message.sequence_flags & TracePacket.SEQ_INCREMENTAL_STATE_CLEARED
        or message.incremental_state_cleared
        or message.previous_packet_dropped
    ):
        message.ClearField("data")
        yield message.SerializeToString()


def _mark(choice: Choice) -> Iterator[bytes]:
    """Yield a slice that covers the excerpt's range, and says that it is an excerpt."""
    yield _own(track_descriptor={"uuid": EXCERPT_TRACK, "name": "Excerpt"})
    begin = {"type": TrackEvent.TYPE_SLICE_BEGIN, "name": choice.description}
    for time, event in ((choice.start, begin), (choice.end, {"type": TrackEvent.TYPE_SLICE_END})):
        yield _own(
            timestamp=max(time, 0),  # A node's events can be from before the host booted.
            timestamp_clock_id=clocks.BOOTTIME,
            track_event={"track_uuid": EXCERPT_TRACK, "categories": ["excerpt"], **event},
        )


def _own(**fields: Any) -> bytes:
    return TracePacket(trusted_packet_sequence_id=_SEQUENCE_ID, **fields).SerializeToString()
