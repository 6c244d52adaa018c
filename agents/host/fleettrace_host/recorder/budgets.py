"""How often a trigger may still fire: its maxCount in all, each day, or as a budget that refills.

All that this needs is in the trigger's status, so a host that takes over goes on with it.
"""

import math
from datetime import datetime, time, timedelta

from fleettrace.api import scalars
from fleettrace.api.spec import Trigger
from fleettrace.api.status import TriggerStatus

_MOST_SUBJECTS = 16
_LONGEST_SUBJECT = 100


class Budget:
    def __init__(self, trigger: Trigger, state: TriggerStatus, *, is_daily: bool) -> None:
        self._most = trigger.max_count
        self._refill = trigger.refill and timedelta(seconds=scalars.seconds(trigger.refill))
        self._is_daily = is_daily and not self._refill
        self._state = state

    def allows(self, subject: str | None, now: datetime) -> bool:
        """If it does not, the status says so. A repeat does not get a refilling budget's last."""
        self.update(now)
        state = self._state
        is_repeat = (subject or "")[:_LONGEST_SUBJECT] in (state.recent_subjects or ())
        most = max(self._most - is_repeat, 1)
        if (used := self._used(now)) < most:
            return True
        only_repeats = used < self._most
        if not state.ignored_since or (state.only_repeats and not only_repeats):
            state.ignored_since = now
        state.only_repeats = only_repeats or None
        if self._refill and state.full_time:
            state.next_time = state.full_time - (self._most - 1 - only_repeats) * self._refill
        elif self._is_daily:
            state.next_time = datetime.combine(now.date() + timedelta(days=1), time(), now.tzinfo)
        return False

    def spend(self, count: int, subject: str | None, now: datetime) -> None:
        """Call this before the status has the new firings."""
        self.update(now)
        state = self._state
        if self._is_daily:
            state.fired_that_day = self._used(now) + count
        if self._refill:
            state.full_time = (state.full_time or now) + count * self._refill
        if self._refill and subject:
            recent = [*(state.recent_subjects or ()), subject[:_LONGEST_SUBJECT]]
            state.recent_subjects = recent[-min(2 * self._most, _MOST_SUBJECTS) :]

    def give_back(self, firing: int) -> None:
        """The firing with this number has stored no snapshot."""
        state = self._state
        state.skipped = (state.skipped or 0) + 1
        state.last_skipped = max(state.last_skipped or 0, firing)
        if state.fired_that_day:
            state.fired_that_day -= 1
        if self._refill and state.full_time:
            state.full_time -= self._refill
        if not self._refill:
            state.ignored_since = state.next_time = None

    def update(self, now: datetime) -> None:
        if not self._used(now):
            state = self._state
            state.ignored_since = state.next_time = state.only_repeats = None
            state.full_time = state.recent_subjects = None

    def _used(self, now: datetime) -> int:
        state = self._state
        if self._refill:
            return max(math.ceil(((state.full_time or now) - now) / self._refill), 0)
        if self._is_daily:
            is_today = state.last_time and state.last_time.date() == now.date()
            return (state.fired_that_day or 0) if is_today else 0
        return state.fired - (state.skipped or 0)
