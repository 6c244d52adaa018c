"""Counters: tracks that hold a number over time."""

from fleettrace.messages import TrackDescriptor
from fleettrace.sdk import _events
from fleettrace.sdk.tracks import Track

_UNITS = {"ns": "UNIT_TIME_NS", "count": "UNIT_COUNT", "bytes": "UNIT_SIZE_BYTES"}


class Counter(Track):
    """`unit` is "ns", "count", "bytes" or any word. Siblings with one `y_axis` share a scale."""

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
        super().__init__(name, parent, description=description, rank=rank)
        self._category = category
        known = _UNITS.get(unit or "")
        counter = {"unit": known, "unit_name": None if known else unit, "y_axis_share_key": y_axis}
        self._descriptor.MergeFrom(TrackDescriptor(counter=counter))
        self._descriptor.ClearField("sibling_merge_behavior")

    def set(self, value: float) -> None:
        _events.count(self, self._category, value)
