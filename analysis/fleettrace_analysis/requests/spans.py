"""Reads the spans of the requests that are to be explained. Times are on the host's clock."""

from collections import Counter, defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field

from google.protobuf.message import DecodeError

from fleettrace_analysis import _spans
from fleettrace_analysis.reader import Reader
from fleettrace_analysis.survey.processes import text
from fleettrace_common.traces.messages import DebugAnnotation, TracePacket

MOST_SPANS = 40_000
"""Over all the requests that are read. Beyond that, the largest loses its shortest spans."""


@dataclass(eq=False, slots=True)
class Span:
    id: str
    parent_id: str
    name: str
    service: str
    kind: str
    failed: bool
    start: int
    end: int
    node: str
    namespace: str
    pod: str
    container: str
    pid: int
    thread_id: int
    thread_name: str
    children: list["Span"] = field(default_factory=list)

    @property
    def length(self) -> int:
        return self.end - self.start

    @property
    def place(self) -> tuple[str, ...]:
        return self.node, self.namespace, self.pod, self.service

    def is_remote_from(self, parent: "Span") -> bool:
        return self.kind in ("server", "consumer") or self.place != parent.place

    def overlap(self, other: "Span") -> int:
        """It is negative if they are apart."""
        return min(self.end, other.end) - max(self.start, other.start)

    def with_descendants(self) -> list["Span"]:
        every = [self]
        for span in every:
            every += span.children
        return every


def read(reader: Reader, trace_ids: Collection[bytes]) -> dict[str, tuple[list[Span], int]]:
    """Return each of these traces' spans, and how many it has with those that did not fit."""
    spans: defaultdict[str, dict[object, Span]] = defaultdict(dict)
    counts: Counter[str] = Counter()
    kept = 0
    for block in reader.blocks() if trace_ids else ():
        for serialized in _spans.of_traces(block, trace_ids):
            with suppress(DecodeError):
                trace_id, span = parsed(TracePacket.FromString(serialized))
                # A sender may send a span twice, and different spans may have one id.
                key = (span.id, span.parent_id, span.name, span.kind, span.place, span.start >> 20)
                is_new = key not in spans[trace_id]
                spans[trace_id][key] = span
                counts[trace_id] += is_new
                kept += is_new
            if kept > MOST_SPANS:
                largest = max(spans, key=lambda it: len(spans[it]))
                ranked = sorted(spans[largest].items(), key=lambda it: -it[1].length)
                spans[largest] = dict(ranked[: len(ranked) // 2])
                kept -= len(ranked) - len(ranked) // 2
    return {key: (list(it.values()), counts[key]) for key, it in spans.items()}


def parsed(packet: TracePacket) -> tuple[str, Span]:
    """Return the id of a span's trace, and the span."""
    facts = {it.name: it for it in packet.track_event.debug_annotations}
    nothing = DebugAnnotation()
    facts |= {
        it.name: it
        for it in facts.get("attributes", nothing).dict_entries
        if it.name in ("thread.id", "thread.name")
    }

    def word(name: str) -> str:
        return text(facts.get(name, nothing).string_value)

    def number(name: str) -> int:
        return max(int(facts.get(name, nothing).int_value), 0) % (1 << 61)

    start = packet.timestamp % (1 << 61)
    return word("trace_id"), Span(
        id=word("span_id"),
        parent_id=word("parent_span_id"),
        name=text(packet.track_event.name),
        service=word("service"),
        kind=word("kind"),
        failed=word("status") == "error",
        start=start - number("cut_off_ns"),
        end=start - number("cut_off_ns") + number("duration_ns"),
        node=word("node"),
        namespace=word("namespace"),
        pod=word("pod"),
        container=word("container"),
        pid=number("pid"),
        thread_id=number("thread.id"),
        thread_name=word("thread.name"),
    )
