"""The label of an excerpt: its first packet, which says what it has and what it was cut from.

A few seconds that are analysed alone say something else than the whole trace did, so the label has
the whole trace's summary. It is compressed JSON, in a field that Perfetto does not have and so
skips. Reading it needs no compiled code.
"""

import zlib
from datetime import datetime
from pathlib import Path

from pydantic import Field, field_serializer

from fleettrace.api.base import Model
from fleettrace.summary import FORMAT_VERSION, Limitation, Summary

TAG = b"\xa2\xb5\x18"
"""It begins field 50,004 of a packet, which is far beyond Perfetto's own and their extensions."""

_PACKET = b"\n"
_LENGTH_SIZE = 4
_HEAD_SIZE = len(_PACKET + TAG) + 2 * _LENGTH_SIZE
_LARGEST = 16 << 20
"""Of the JSON."""
_BLOCK = 4 << 20

Time = float | datetime
"""Seconds into the trace, or a time of day."""


class Asked(Model):
    """The part of a trace that the user asked for."""

    nodes: list[str] = Field(default_factory=list)
    pods: list[str] = Field(default_factory=list)
    start: Time | None = None
    end: Time | None = None


class Excerpt(Model):
    """The part of a trace that a file has."""

    nodes: frozenset[str] | None = None
    """None stands for all nodes."""
    start_ns: int
    end_ns: int
    """Its range, on the trace's clock."""
    origin_ns: int
    """Where the whole trace starts. The times of flags and findings count from there."""
    limits_time: bool
    share: float = Field(ge=0, le=1)
    """The size of its packets, as a share of the whole trace's."""
    description: str
    source: str | None = None
    """The id of the stored trace that it was cut from."""
    asked: Asked = Field(default_factory=Asked)
    finding: int | None = None
    request: str | None = None
    """The number of the finding, or the id of the request, that it was cut for."""

    @field_serializer("nodes")
    def _in_order(self, nodes: frozenset[str] | None) -> list[str] | None:
        """The same cut must give the same file."""
        return None if nodes is None else sorted(nodes)

    def has_node(self, node: str) -> bool:
        return self.nodes is None or node in self.nodes

    def has_time(self, start_ns: int, end_ns: int) -> bool:
        return not self.limits_time or (start_ns <= self.end_ns and self.start_ns <= end_ns)


class Label(Model):
    excerpt: Excerpt
    summary: Summary | None = None


def read(path: Path) -> Label | None:
    """Return None for any other file. Raises OSError, and ValueError if the label is damaged."""
    with path.open("rb") as file:
        head = file.read(_HEAD_SIZE)
        size = sum((it & 0x7F) << 7 * at for at, it in enumerate(head[-_LENGTH_SIZE:]))
        if head != _head(size):
            return None
        inflater = zlib.decompressobj()
        try:
            text = inflater.decompress(file.read(min(size, _LARGEST)), _LARGEST)
        except zlib.error as error:
            raise ValueError(error) from None
    if not inflater.eof:
        raise ValueError("it is cut off, or too large")
    label = Label.model_validate_json(text)
    if label.summary and label.summary.format_version > FORMAT_VERSION:
        label.summary = None
    return label


def put_in_front(path: Path, label: Label) -> None:
    """The packets are moved within their file, which can be too large to have twice."""
    content = zlib.compress(_bounded(label))
    packet = _head(len(content)) + content
    size = path.stat().st_size
    with path.open("r+b") as file:
        for start in reversed(range(0, size, _BLOCK)):
            file.seek(start)
            block = file.read(min(_BLOCK, size - start))
            file.seek(start + len(packet))
            file.write(block)
        file.seek(0)
        file.write(packet)


def _head(size: int) -> bytes:
    return _PACKET + _length(len(TAG) + _LENGTH_SIZE + size) + TAG + _length(size)


def _length(size: int) -> bytes:
    """Return a varint that is padded to a fixed size, as Perfetto's own lengths are."""
    *first, last = (size >> 7 * at & 0x7F for at in range(_LENGTH_SIZE))
    return bytes([*(it | 0x80 for it in first), last])


def _bounded(label: Label) -> bytes:
    """Return the JSON, with as much of the summary as fits."""
    excerpt, summary = label.excerpt, label.summary
    if summary and len(summary.text()) > _LARGEST // 2:
        summary = _abridged(summary, excerpt)
    text = Label(excerpt=excerpt, summary=summary).model_dump_json(exclude_none=True).encode()
    return text if len(text) < _LARGEST or not summary else _bounded(Label(excerpt=excerpt))


def _abridged(summary: Summary, excerpt: Excerpt) -> Summary:
    """Keep the findings, the requests, all nodes' names, and the details of a few nodes."""
    concerned = {it.node for it in summary.findings if excerpt.has_node(it.node)}
    no_steps: dict[str, list[float]] = {"busy": [], "queue": []}
    nodes = [it if it.name in concerned else it.model_copy(update=no_steps) for it in summary.nodes]
    message = "This excerpt's summary lacks the profiles, and most nodes' pods and load."
    kept = {
        "nodes": nodes,
        "pods": [it for it in summary.pods if it.node in concerned],
        "profiles": [],
        "limitations": [*summary.limitations, Limitation(reason="Abridged", message=message)],
    }
    return summary.model_copy(update=kept)
