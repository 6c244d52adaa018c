# cython: language_level=3, annotation_typing=False
"""The base of all that read a machine's intervals. _consumer.pxd has the C types."""

from typing import Any


class Consumer:
    """One of a chain, which goes on with `following`. It gets the intervals in order of their ends.

    `states` has the bit 1 << state for each state that it wants.
    """

    def add_owner(self, owner: Any) -> None:
        """Get ready for the next owner. They are numbered in the order in which they come."""

    def take(self, it: Any) -> int:
        return 0

    def settle(self, it: Any) -> int:
        return 0

    def add_gap(self, start: int, end: int) -> None:
        """The events of a CPU are missing for this time."""

    def finish(self) -> None:
        """No interval follows."""
