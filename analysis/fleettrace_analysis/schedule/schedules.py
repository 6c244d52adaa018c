"""The second reading of a trace, which passes each machine's events on in order."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from fleettrace_analysis.evidence import LONG
from fleettrace_analysis.reader import Reader
from fleettrace_analysis.schedule import _events
from fleettrace_analysis.schedule._consumer import Consumer
from fleettrace_analysis.schedule._events import Events
from fleettrace_analysis.schedule._intervals import Intervals
from fleettrace_analysis.schedule._pairs import Pairs
from fleettrace_analysis.schedule._sums import Sums
from fleettrace_analysis.schedule._throttling import Throttling
from fleettrace_analysis.schedule.owners import Owners
from fleettrace_analysis.survey.machine import NEVER, Machine
from fleettrace_analysis.survey.strays import APART

_MOST_QUEUED = 2_000_000
"""How many events may wait for earlier ones, over all machines. Each takes 24 bytes."""
_ALL_HISTORY = 1 << 20
_HISTORY_SIZES = (16, 512)
_ALL_PAIRS = 150_000
_FEWEST_PAIRS = 96


class Steps(NamedTuple):
    """Equal parts of the trace's time, on the host's clock."""

    start: int
    length: int
    number: int
    are_kept: bool
    """Whether each pod's times are kept by step too."""

    @property
    def are_long(self) -> bool:
        return self.length * self.number > LONG

    def of(self, time: int) -> int:
        return (time - self.start) // self.length


class MachineSchedule:
    def __init__(
        self,
        machine: Machine,
        steps: Steps,
        history_size: int,
        most_pairs: int,
        last: Consumer | None,
    ) -> None:
        self.events = Events(machine.cpus, machine.start - APART, machine.end + APART)
        self.owners = Owners(machine, self.events.names)
        own_steps = machine.from_host_time(steps.start), steps.length, steps.number
        self.sums = Sums(machine.cpus, own_steps, steps.are_kept)
        self.pairs = Pairs(most_pairs)
        consumers = [Throttling(machine.cpus), self.sums, self.pairs]
        consumers += [last] if last else []
        self.intervals = Intervals(
            self.owners.resolve, consumers, machine.cpus, machine.wrapped_until, history_size
        )
        self.owners.announce_to(self.intervals.add_owner)
        self._disorder, self._start = machine.disorder, machine.schedule_start
        seen = ((at, tid) for tid, times in machine.blocked.items() for at in times)
        during = (it for it in seen if self._start <= it[0] <= machine.schedule_end)
        self._blocked = sorted(during, reverse=True)

    @property
    def settled_until(self) -> int:
        """No event from before this time is still to come."""
        return int(max(self.events.complete_until, self.events.newest - self._disorder))

    def advance(self, until: int) -> None:
        while self._blocked and self._blocked[-1][0] <= until:
            time, tid = self._blocked.pop()
            self._take(time)
            self.intervals.add_blocked(tid, self._start)
        self._take(until)

    def finish(self) -> None:
        self.advance(NEVER)
        self.intervals.finish()

    def _take(self, until: int) -> None:
        while batch := self.events.take(until):
            self.intervals.add(batch)


def read(
    reader: Reader, machines: Iterable[Machine], steps: Steps, consumers: Mapping[int, Consumer]
) -> dict[int, MachineSchedule]:
    """Return the schedules of those machines that have one, by their ids.

    `consumers` can have one more consumer for each machine, which gets its intervals last.
    """
    chosen = [it for it in machines if it.has_schedule]
    if not chosen:
        return {}
    fair = 1 << (_ALL_HISTORY // sum(it.cpus for it in chosen)).bit_length() >> 1
    history_size = min(max(fair, _HISTORY_SIZES[0]), _HISTORY_SIZES[1])
    most_pairs = max(_ALL_PAIRS // len(chosen), _FEWEST_PAIRS)
    schedules = {
        it.id: MachineSchedule(it, steps, history_size, most_pairs, consumers.get(it.id))
        for it in chosen
    }
    events = {machine_id: it.events for machine_id, it in schedules.items()}
    queued = dict.fromkeys(schedules, 0)
    for block in reader.blocks():
        for machine_id in _events.distribute(block, events):
            schedule = schedules[machine_id]
            schedule.advance(schedule.settled_until)
            queued[machine_id] = schedule.events.queued
        while sum(queued.values()) > _MOST_QUEUED:
            # The events that then come too late are counted, and the summary says so.
            machine_id = max(queued, key=queued.__getitem__)
            schedule, goal = schedules[machine_id], queued[machine_id] // 2
            while schedule.events.queued > goal:
                schedule.intervals.add(schedule.events.take(NEVER))
            queued[machine_id] = schedule.events.queued
    for schedule in schedules.values():
        schedule.finish()
    return schedules
