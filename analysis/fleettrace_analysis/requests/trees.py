"""Joins spans into requests, also where ids repeat, parents are missing or clocks disagree."""

import bisect
import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from fleettrace_analysis.findings.wording import duration
from fleettrace_analysis.reader import Reader
from fleettrace_analysis.requests import spans
from fleettrace_analysis.requests.critical_path import SLACK
from fleettrace_analysis.requests.spans import Span
from fleettrace_analysis.survey.operations import MOST_OF_ONE, Operations

MOST_REQUESTS = 20

_MOST_ROOTS = 100
_NEAREST = 8


@dataclass
class Tree:
    trace_id: str
    root: Span
    has_caller: bool
    """Whether the root has a parent that is not in the trace."""
    notes: list[str] = field(default_factory=list)
    count: int = 0
    """How many spans have its trace id."""
    is_whole: bool = True
    """Whether all of those were read and placed."""
    is_stream: bool = False


def read(reader: Reader, trace_ids: Collection[bytes], operations: Operations) -> list[Tree]:
    """Return the longest of these traces' requests, the longest first, and streams after them."""
    trees = []
    for trace_id, (found, count) in spans.read(reader, trace_ids).items():
        roots = _linked(found)[:_MOST_ROOTS]
        left_out = count - sum(len(it.with_descendants()) for it in roots)
        for tree in _requests(trace_id, roots):
            root, tree.count, tree.is_whole = tree.root, count, not left_out
            tree.is_stream = operations.is_stream(root.service, root.name, root.length)
            if left_out:
                tree.notes.append(f"The shortest {left_out:,} of {count:,} spans are left out.")
            if tree.is_stream:
                tree.notes.append("It lasts so long that it is taken for a stream.")
            trees.append(tree)
    seen: Counter[tuple[str, str]] = Counter()

    def has_room(tree: Tree) -> bool:
        seen[tree.root.service, tree.root.name] += 1
        return seen[tree.root.service, tree.root.name] <= MOST_OF_ONE

    trees.sort(key=lambda it: (it.is_stream, -it.root.length))
    return list(itertools.islice(filter(has_room, trees), MOST_REQUESTS))


def _linked(found: list[Span]) -> list[Span]:
    """Give each span its children. Return those without a parent, the likeliest root first."""
    found = sorted(found, key=lambda it: it.start)
    by_id: defaultdict[str, list[Span]] = defaultdict(list)
    for span in found:
        by_id[span.id].append(span)
    parents = {span: _parent(span, by_id) for span in found}
    for span, parent in parents.items():
        if parent:
            parent.children.append(span)
    roots = [span for span, parent in parents.items() if not parent]
    reached = {it for root in roots for it in root.with_descendants()}
    for span in sorted(found, key=lambda it: -it.length):
        if span not in reached and (parent := parents[span]):  # Parents may form a ring.
            parent.children.remove(span)
            roots.append(span)
            reached.update(span.with_descendants())
    return sorted(roots, key=lambda it: (bool(it.parent_id), -it.length))


def _parent(span: Span, by_id: Mapping[str, list[Span]]) -> Span | None:
    def near(span_id: str) -> list[Span]:
        same = by_id.get(span_id, [])
        at = bisect.bisect(same, span.start, key=lambda it: it.start)
        return [it for it in same[max(at - _NEAREST, 0) : at + _NEAREST] if it is not span]

    candidates = near(span.parent_id) if span.parent_id else []
    if span.kind == "server":  # Zipkin gives both ends of a call one id.
        calls = [it for it in near(span.id) if it.kind == "client"]
        candidates = [it for it in calls if it.parent_id == span.parent_id] or candidates
    return max(
        candidates,
        key=lambda it: (it.overlap(span), it.place == span.place, -it.length),
        default=None,
    )


def _requests(trace_id: str, roots: list[Span]) -> Iterator[Tree]:
    """A consumer that its producer did not wait for is a request too."""
    trees: list[Tree] = []
    for root in roots:
        notes = list(dict.fromkeys(_align(root)))[:3]
        around = [it for it in trees if it.root.overlap(root) >= root.length / 2]
        if root.parent_id and around and root.kind != "consumer":
            candidates = around[0].root.with_descendants()
            parent = max(candidates, key=lambda it: (it.overlap(root), -it.length))
            bisect.insort(parent.children, root, key=lambda it: it.start)
            notes.insert(0, "Some spans' parents are missing, so they are placed by their times.")
            around[0].notes = list(dict.fromkeys(around[0].notes + notes))[:4]
        else:
            trees.append(Tree(trace_id, root, bool(root.parent_id), notes))
    yield from trees
    for parent in (it for tree in trees for it in tree.root.with_descendants()):
        for child in parent.children:
            if child.kind == "consumer" and child.end > parent.end + SLACK:
                yield Tree(trace_id, child, False, [f"It consumes what {parent.service} sent."])


def _align(root: Span) -> Iterator[str]:
    """Move the spans of services whose clocks cannot be right, and yield a note for each."""
    pending = [(root, 0)]
    while pending:
        span, shift = pending.pop()
        for child in span.children:
            moved = shift
            if child.place != span.place and (moved := _error(child, span)):
                yield (
                    f"The clock of {child.service} seems to be {duration(abs(moved) / 1e9)} "
                    f"{'behind' if moved > 0 else 'ahead'}, so its spans are moved."
                )
            child.start, child.end = child.start + moved, child.end + moved
            pending.append((child, moved))


def _error(child: Span, parent: Span) -> int:
    """Return what to add to a callee's times. A caller that gave up may end before its callee."""
    is_answered = parent.kind == "client" and not parent.failed and child.length <= parent.length
    is_early = parent.start - child.start > max(SLACK, child.length / 20)
    if not (is_early or (is_answered and child.start > parent.end)):
        return 0
    return parent.start + (parent.length - child.length) // 2 * is_answered - child.start
