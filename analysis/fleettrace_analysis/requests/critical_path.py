"""Finds a request's critical path: at each moment, the one span that it was waiting for.

From a span's end it goes back to the child that ended last, from that child's start to the child
that ended last among those that began earlier, and so on. What lies between the children is the
span's own.
"""

from collections.abc import Iterator
from typing import NamedTuple

from fleettrace_analysis.requests.spans import Span

SLACK = 2_000_000
"""How far apart two times may be that are the same moment. Node.js starts spans on whole ms."""


class Step(NamedTuple):
    """A stretch of the path during which `span` waited for none of its children."""

    span: Span
    start: int
    end: int
    after: Span | None
    """The child that ends where it starts."""
    before: Span | None
    """The child that starts where it ends."""


def steps(root: Span) -> Iterator[Step]:
    """Yield steps that add up to the root's length. A span's come before its children's."""
    pending = [(root, root.start, root.end)]
    while pending:
        span, first, last = pending.pop()
        until, following = last, None
        for child in sorted(span.children, key=lambda it: -it.end):
            start, end = max(child.start, first), min(child.end, until)
            # A caller that times out was waiting for its callee. Any other span that ends before
            # its child was not.
            was_awaited = span.kind == "client" or child.end <= span.end + SLACK
            if start < end and was_awaited:
                yield Step(span, end, until, child, following)
                pending.append((child, start, end))
                until, following = start, child
        yield Step(span, first, until, None, following)
