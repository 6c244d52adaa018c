"""Decides which slow answers fire a SlowCall trigger, and which are only long polls or streams.

A long poll is asked again as soon as it is answered, so polls form a chain. Only the beginning of a
chain can fire. It does so at once if its connection has been quick until then. Otherwise it waits
to see whether the chain goes on, and then fires only if its client's quick answers have ceased.
"""

import bisect
import math
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fleettrace_common.sources.calls import SlowCallTrigger

_AT_ONCE, _OF_A_POLL, _BY_CHANCE = 100_000_000, 0.25, 0.3
"""A poll is renewed within this time, or within this part of its length."""
_QUICK_STREAK = 10
_FEWEST_QUICK, _QUICK_FOR_EACH_SLOW = 5, 3
_MOST_CLIENTS, _MOST_TIMES, _MOST_WAITING = 1024, 256, 32
_HALTED = 0.25
"""Answers have ceased if the last quick one came within this first part of a slow call."""


class Answer(NamedTuple):
    """The first bytes of an answer to a call that has taken long."""

    start: int
    end: int
    tid: int
    address: bytes
    port: int
    client: bytes
    streak: int
    """How many quick answers its connection had had in a row."""
    last_slow: int
    """The length of the slow one before those, or 0."""
    quick: int
    """How many quick answers its client's address has had from this port."""
    first_seen: int
    last_quick: int

    @property
    def length(self) -> int:
        return self.end - self.start

    @property
    def renewal(self) -> float:
        return max(_AT_ONCE, _OF_A_POLL * self.length)


@dataclass
class _Client:
    starts: deque[int] = field(default_factory=lambda: deque(maxlen=_MOST_TIMES))
    ends: deque[int] = field(default_factory=lambda: deque(maxlen=_MOST_TIMES))


class SlowCalls:
    def __init__(self, trigger: SlowCallTrigger) -> None:
        self.trigger = trigger
        self._clients: OrderedDict[tuple[bytes, int, bytes], _Client] = OrderedDict()
        self._waiting: list[Answer] = []

    def forget(self) -> None:
        """Events have been missed, so the calls that are open are not known."""
        self._waiting.clear()

    def judge(
        self,
        answers: Iterable[Answer],
        now: int,
        since: int,
        open_calls: Callable[[Answer], list[int]],
    ) -> Iterator[Answer]:
        """Yield those that fire. No event is missing from `since` on.

        `open_calls` gives the starts of the unanswered calls of the same client to the same port.
        """
        trigger = self.trigger
        for it in answers:
            if it.length < trigger.length or trigger.port not in (0, it.port):
                continue
            client = self._client(it)
            is_habit = it.last_slow >= trigger.length and it.streak < _QUICK_STREAK
            pause = min(
                (it.start - end for end in client.ends if end <= it.start), default=math.inf
            )
            by_chance = _by_chance(client.ends)
            client.starts.append(it.start)
            client.ends.append(it.end)
            if it.streak >= _QUICK_STREAK:
                if pause > min(_AT_ONCE, by_chance):
                    yield it
            elif not (is_habit or pause <= it.renewal) and _can_judge(it, len(client.ends), since):
                self._waiting.append(it)
        del self._waiting[_MOST_WAITING:]
        due = [it for it in self._waiting if now > it.end + it.renewal + trigger.length]
        self._waiting = [it for it in self._waiting if it not in due]
        yield from (it for it in due if _has_halted(it) or not self._is_renewed(it, open_calls(it)))

    def _client(self, answer: Answer) -> _Client:
        key = answer.address, answer.port, answer.client
        found = self._clients.setdefault(key, _Client())
        self._clients.move_to_end(key)
        if len(self._clients) > _MOST_CLIENTS:
            self._clients.popitem(last=False)
        return found

    def _is_renewed(self, answer: Answer, open_starts: list[int]) -> bool:
        """Whether another slow call began at its end, and sooner than chance would have it."""
        starts = sorted([*self._client(answer).starts, *open_starts])
        at = bisect.bisect_left(starts, answer.end)
        return at < len(starts) and starts[at] - answer.end < min(
            answer.renewal, _by_chance(starts)
        )


def _by_chance(times: Sequence[int]) -> float:
    """Return a pause that is seldom undercut by chance, between any moment and one of these."""
    return _BY_CHANCE * (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else math.inf


def _can_judge(answer: Answer, slow: int, since: int) -> bool:
    """Its client's calls must usually be quick, and a poll before it must have been seen."""
    is_quick = answer.quick >= max(_FEWEST_QUICK, _QUICK_FOR_EACH_SLOW * slow)
    return is_quick and answer.start - since > answer.length


def _has_halted(answer: Answer) -> bool:
    expected = answer.quick * answer.length / max(answer.end - answer.first_seen, 1)
    return expected >= _FEWEST_QUICK and answer.last_quick < answer.start + _HALTED * answer.length
