"""Fills the table `counters`, with what k8s.containers has written."""

import sys
from collections.abc import Iterable

from fleettrace_analysis.reader import Reader
from fleettrace_analysis.survey.details import PODS
from fleettrace_analysis.survey.machine import NEVER, Machine
from fleettrace_analysis.survey.processes import text
from fleettrace_analysis.survey.survey import Survey
from fleettrace_analysis.tables import _counters
from fleettrace_analysis.tables._cells import Cells
from fleettrace_analysis.tables.clock import Clock
from fleettrace_analysis.tables.parquet import File, integers, numbers, taken, texts

_VALUES_AT_ONCE = 1 << 15
_MOST_TRACKS = 400_000


def write(
    reader: Reader, survey: Survey, machines: Iterable[Machine], clock: Clock, file: File
) -> None:
    """This reads the trace twice, since in a ring a value can come before its track."""
    tracks, ids = _Tracks(survey, clock), {it.id for it in machines if it.pods}
    for block in reader.blocks() if ids else ():
        _counters.describe(block, ids, tracks.add)
    names = [texts(it) for it in zip(*tracks.names, strict=True)]

    def add(track: bytes, time: bytes, *rest: bytes) -> None:
        file.add_columns([*taken(names, track), integers(time), *map(numbers, rest)])

    cells = Cells(_counters.CELLS, _VALUES_AT_ONCE, add)
    for block in reader.blocks() if names else ():
        _counters.read(block, tracks.counters, cells)
    cells.flush()


class _Tracks:
    def __init__(self, survey: Survey, clock: Clock) -> None:
        self.counters: dict[int, _counters.Track] = {}
        self.names: list[tuple[str, ...]] = []
        """For each counter, its place and its name."""
        self._survey, self._clock = survey, clock
        self._paths: dict[int, tuple[str, ...]] = {}
        """For the tracks of nodes, pods and containers, the names from the node's down."""

    def add(self, machine_id: int, uuid: int, parent: int, name: bytes, is_counter: bool) -> None:
        if uuid in self.counters or len(self._paths) + len(self.counters) >= _MOST_TRACKS:
            return
        above, title = self._paths.get(parent, ()), sys.intern(text(name))
        if not is_counter:
            if 0 < len(above) < 3 if parent else title.startswith(PODS):
                self._paths.setdefault(uuid, (*above, title))
        elif len(above) >= 2:
            machine = self._survey.machines[machine_id]
            namespace, _, pod = map(sys.intern, above[1].partition("/"))
            workload = sys.intern(self._survey.kubernetes.workload(machine.title, namespace, pod))
            times = self._survey.bounds.get(machine_id, (0, NEVER))
            clock = self._clock.of(machine)
            self.counters[uuid] = _counters.Track(len(self.names), clock, times)
            self.names.append((machine.title, namespace, pod, workload, "".join(above[2:]), title))
