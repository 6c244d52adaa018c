"""How long each service's requests take, and which of them were the slowest."""

import heapq
import itertools
import math
from collections import Counter
from dataclasses import dataclass, field

from fleettrace_common.sources.otel import SHORTEST_STREAM_NS

MOST_OF_ONE = 10
"""How many requests of one operation are listed, so that one slow kind does not hide the others."""

_MOST_OPERATIONS = 2000
_BUCKETS_A_DOUBLING = 8
_OTHERS = (b"", b"")


@dataclass(slots=True)
class _Operation:
    lengths: Counter[int] = field(default_factory=Counter)
    slowest: list[tuple[int, bytes]] = field(default_factory=list)
    """A heap of lengths, each with its trace's id."""
    longest: list[tuple[int, bytes]] = field(default_factory=list)
    """The same for those that are long enough to be streams."""

    def median(self) -> float | None:
        if self.lengths.total() < 3:
            return None
        buckets, half = sorted(self.lengths), self.lengths.total() / 2
        totals = itertools.accumulate(self.lengths[it] for it in buckets)
        bucket = next(it for it, total in zip(buckets, totals, strict=True) if total >= half)
        return float(2 ** ((bucket + 0.5) / _BUCKETS_A_DOUBLING))

    def is_stream(self, length: int) -> bool:
        """A very long span is a request that hung only if the usual one is far shorter."""
        return length >= SHORTEST_STREAM_NS and (self.median() or length) > length / 10


class Operations:
    def __init__(self) -> None:
        self._operations: dict[tuple[bytes, bytes], _Operation] = {_OTHERS: _Operation()}

    def add(self, service: bytes, name: bytes, trace_id: bytes, length: int) -> None:
        key = (service[:256], name[:256])
        if not (operation := self._operations.get(key)):
            has_room = len(self._operations) < _MOST_OPERATIONS
            operation = self._operations.setdefault(key if has_room else _OTHERS, _Operation())
        operation.lengths[int(math.log2(length + 1) * _BUCKETS_A_DOUBLING)] += 1
        heap = operation.longest if length >= SHORTEST_STREAM_NS else operation.slowest
        if len(heap) < MOST_OF_ONE:
            heapq.heappush(heap, (length, trace_id[:32]))
        elif length > heap[0][0]:
            heapq.heapreplace(heap, (length, trace_id[:32]))

    def slowest(self, count: int) -> set[bytes]:
        """Return the ids of the traces that have the longest requests, and then of streams."""
        every = sorted(
            (operation.is_stream(length), -length, trace_id)
            for operation in self._operations.values()
            for length, trace_id in (*operation.slowest, *operation.longest)
        )
        return set(itertools.islice(dict.fromkeys(it[2] for it in every), count))

    def median(self, service: str, name: str) -> float | None:
        """In nanoseconds. It is None for an operation that was seen fewer than three times."""
        return self._named(service, name).median()

    def is_stream(self, service: str, name: str, length: int) -> bool:
        return self._named(service, name).is_stream(length)

    def _named(self, service: str, name: str) -> _Operation:
        return self._operations.get((service.encode(), name.encode())) or _Operation()
