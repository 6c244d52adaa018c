"""Shares a number of slots among namespaces. Sessions wait for them, and so do answers' pods."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping
from typing import Literal

from fleettrace_common.plan.limits import Limits

_HOLDERS = {"max_concurrent_sessions": "sessions", "max_concurrent_answers": "questions"}


class Turns:
    def __init__(
        self, limits: Limits, name: Literal["max_concurrent_sessions", "max_concurrent_answers"]
    ) -> None:
        """`name` is the limit that says how many slots there are, in all and for a namespace."""
        self._limits = limits
        self._name = name
        self._line: list[str] = []
        """The namespaces that wait. One that gets a slot goes to the end."""

    def give(self, holders: Iterable[str], waiting: Mapping[str, str]) -> list[str]:
        """Return the keys of those who get a slot now.

        `holders` has the namespace of each slot that is taken. `waiting` has the namespace of each
        key, with the oldest first. The namespace that holds the fewest goes first, and those that
        hold equally many take turns.
        """
        held, most, given = Counter(holders), getattr(self._limits, self._name), []
        queues = defaultdict[str, deque[str]](deque)
        for key, namespace in waiting.items():
            queues[namespace].append(key)
        line = self._line = [it for it in dict.fromkeys([*self._line, *queues]) if it in queues]
        while not most or held.total() < most:
            ready = [it for it in line if queues[it] and not self._has_its_share(it, held[it])]
            if not ready:
                break
            first = min(ready, key=held.__getitem__)
            given.append(queues[first].popleft())
            held[first] += 1
            line.remove(first)
            line.append(first)
        return given

    def why_waiting(self, namespace: str, holders: Iterable[str]) -> str:
        """It says nothing of other namespaces."""
        limits, others = self._limits, f"other {_HOLDERS[self._name]}"
        if self._has_its_share(namespace, Counter(holders)[namespace]):
            limits, others = limits.of(namespace), f"{others} of this namespace"
        value, most = limits.chart_value(self._name), getattr(limits, self._name)
        return f"waiting for {others} to finish, since the chart's limits.{value} is {most}"

    def _has_its_share(self, namespace: str, held: int) -> bool:
        share = getattr(self._limits.entry_of(namespace), self._name)
        return share is not None and held >= share
