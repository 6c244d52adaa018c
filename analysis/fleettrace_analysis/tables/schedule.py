"""Fills the tables `intervals` and `threads`, for one batch of machines."""

from arro3.core import Array, DataType

from fleettrace_analysis.schedule.owners import Owner
from fleettrace_analysis.schedule.schedules import MachineSchedule
from fleettrace_analysis.survey.machine import Machine
from fleettrace_analysis.survey.processes import text
from fleettrace_analysis.survey.survey import Survey
from fleettrace_analysis.tables import _intervals
from fleettrace_analysis.tables._cells import Cells
from fleettrace_analysis.tables._intervals import Rows, Shares
from fleettrace_analysis.tables.clock import Clock
from fleettrace_analysis.tables.parquet import File, indexes, integers, numbers, taken, texts

_INTERVALS_AT_ONCE = 1 << 14
_MOST_THREADS = 1 << 17
"""When the sums of so many are kept, they are written, and begin again."""
_STATES, _ENDERS = texts(_intervals.STATES), texts(_intervals.ENDERS)


class ScheduleTables:
    def __init__(self, survey: Survey, clock: Clock, intervals: File, threads: File) -> None:
        self._survey, self._clock = survey, clock
        self._interval_file, self._thread_file = intervals, threads
        self._places: list[tuple[str, ...]] = []
        self._names: list[str] = []
        self._place_columns: list[Array] = []
        self._name_column = texts(())
        self._thread_rows: dict[int, int] = {}
        self._intervals = Cells(_intervals.INTERVAL_CELLS, _INTERVALS_AT_ONCE, self._add_intervals)
        self._threads = Cells(_intervals.THREAD_CELLS, _MOST_THREADS, self._add_threads)

    def consumer(self, machine: Machine, first: MachineSchedule, shares: Shares) -> Rows:
        """Return the consumer for a machine's second reading, from what the first has found."""
        firsts = len(self._places), len(self._names)
        self._places += (self._place(machine, it) for it in first.owners.all)
        self._names += map(text, first.events.names)
        cells = self._intervals, self._threads, self._thread_rows
        clock = self._clock.of(machine)
        return Rows(cells, firsts, clock, shares.by_owner, machine.processes.pid_of)

    def finish(self) -> None:
        self._intervals.flush()
        self._threads.flush()
        del self._intervals, self._threads  # They refer to this, and would wait for a collection.

    def _place(self, machine: Machine, owner: Owner) -> tuple[str, ...]:
        if it := owner.container:
            workload = self._survey.kubernetes.workload(machine.title, it.namespace, it.pod)
            return machine.title, it.namespace, it.pod, workload, it.name
        return machine.title, "", "" if owner.pid is None else owner.name, owner.program, ""

    def _thread(self, owner: bytes, pid: bytes, tid: bytes, name: bytes) -> list[Array]:
        if not self._place_columns:
            self._place_columns = [texts(it) for it in zip(*self._places, strict=True)]
            self._name_column = texts(self._names)
        place = taken(self._place_columns, owner)
        return [*place, integers(pid), integers(tid), self._name_column.take(indexes(name))]

    def _add_threads(self, *cells: bytes) -> None:
        self._thread_rows.clear()
        self._thread_file.add_columns([*self._thread(*cells[:4]), *map(numbers, cells[4:])])

    def _add_intervals(self, *cells: bytes) -> None:
        thread = self._thread(*cells[:4])
        state, start, offset, seconds, cpu, behind = cells[4:10]
        latency, has_latency, ender, waker, waker_tid = cells[10:]
        others = self._place_columns[1:4]
        self._interval_file.add_columns(
            [
                *thread,
                _STATES.take(indexes(state)),
                integers(start),
                numbers(offset),
                numbers(seconds),
                integers(cpu),
                *taken(others, behind),
                numbers(latency).take(indexes(has_latency)),
                _ENDERS.take(indexes(ender)),
                *taken(others, waker),
                indexes(waker_tid).cast(DataType.int64()),
            ]
        )
