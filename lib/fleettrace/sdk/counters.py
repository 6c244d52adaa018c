"""Counters: tracks that hold a number over time."""

from fleettrace.sdk import _events, descriptors
from fleettrace.sdk.tracks import Track


class Counter(Track):
    """A track that plots a number over time.

    `unit` is "ns", "count", "bytes" or any other word. Counters that have the same parent and the
    same `y_axis` share a scale. The other arguments are those of `Track` and `span`, and the
    constructor raises as that of `Track` does.
    """

    def __init__(
        self,
        name: str,
        parent: Track | None = None,
        *,
        category: str = "",
        unit: str | None = None,
        y_axis: str | None = None,
        description: str | None = None,
        rank: int | None = None,
    ) -> None:
        super().__init__(name, parent)
        self._category = category
        self._descriptor = descriptors.named(name, description, rank)
        self._descriptor += descriptors.counter(unit, y_axis)

    def set(self, value: float) -> None:
        """Record the current value. One that float() refuses is dropped, and does not raise."""
        _events.count(self, self._category, value)
