"""Fills the table `samples`."""

import functools

from fleettrace_analysis.profiles.samples import Samples
from fleettrace_analysis.survey.survey import Survey
from fleettrace_analysis.tables.clock import Clock
from fleettrace_analysis.tables.parquet import File

_FRAMES_A_ROW = 8
_REMEMBERED_STACKS = 4096
_ID = (1 << 32) - 1


class SampleRows(Samples):
    """Writes each sample, where its base would count it."""

    def __init__(self, survey: Survey, clock: Clock, file: File) -> None:
        super().__init__(survey, {})
        self._clocks = {key: clock.of(it) for key, it in survey.machines.items()}
        self._file, stacks = file, self.stacks

        @functools.lru_cache(_REMEMBERED_STACKS)
        def named(stack: int) -> tuple[str, list[str]]:
            names = [stacks.functions[it].name for it in stacks.frames(stack)]
            return stacks.own_function(stack), names

        self._named = named

    def take(self, machine: int, time: int, pid: int, tid: int, stack: int, period: float) -> None:
        workload, key, container = self._whose(machine, pid, time)
        node = self._survey.machines[machine]
        if isinstance(key, str):
            pod = key.partition("/")[2]
        else:
            is_listed = not (node.pods or node.processes.is_kernel_thread(pid)) and pid
            pod = f"{workload.name}[{pid}]" if is_listed else ""
        function, names = self._named(stack)
        place = node.title, workload.namespace, pod, workload.name, container
        when = self._clocks[machine].columns(time)
        row = (*place, pid & _ID, tid & _ID, *when, period, function, names)
        self._file.add(row, 1 + len(names) // _FRAMES_A_ROW)
