"""The evidence about one node while it is put together."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from fleettrace import summary
from fleettrace.summary import Moment, Period
from fleettrace_analysis import evidence
from fleettrace_analysis.evidence import NO_TROUBLE, SECOND, Trouble
from fleettrace_analysis.measure.timelines import Timelines
from fleettrace_analysis.schedule.owners import Owner, Owners
from fleettrace_analysis.schedule.schedules import MachineSchedule, Steps
from fleettrace_analysis.survey.growth import Budget, Growth
from fleettrace_analysis.survey.machine import Machine
from fleettrace_analysis.survey.stats import CpuTime
from fleettrace_analysis.survey.survey import Survey


class NodeBuilder:
    def __init__(
        self, survey: Survey, machine: Machine, schedule: MachineSchedule | None, steps: Steps
    ) -> None:
        self.survey, self.machine = survey, machine
        self.steps = steps._replace(start=machine.from_host_time(steps.start))
        """The summary's steps, on this machine's clock."""
        self.owners = schedule.owners if schedule else Owners(machine, ())
        listed = summary.Node(
            name=machine.title,
            machine_id=machine.id,
            cpus=machine.cpus,
            has_schedule=schedule is not None,
        )
        start = self.moment(self.steps.start, self.steps.start)
        self.timelines = Timelines.between(machine.start, machine.end)
        whole = self.moment(machine.start, machine.end)
        plotted = Period(start_ns=whole.start_ns, end_ns=whole.end_ns)
        self.node = evidence.Node(
            listed, 0, start, steps.length / SECOND, plotted, survey.is_scoped
        )
        self.cover(machine.start, machine.end)

    def cover(self, first: int, last: int) -> list[int]:
        """Say when the node was recorded. Returns how much of each step that is."""
        origin, length, number, are_kept = self.steps
        starts = range(origin, origin + number * length, length)
        covered = [max(min(at + length, last) - max(at, first), 0) for at in starts]
        self.node.seconds = max(last - first, 0) / SECOND
        self.node.covered = [it / SECOND for it in covered] if are_kept else ()
        return covered

    def by_step(self, growth: Growth, index: int) -> Sequence[float]:
        """Of a counter of nanoseconds, in seconds."""
        sums = growth.by_step(*self.steps[:3], index) if self.steps.are_kept else ()
        return [it / SECOND for it in sums]

    def moment(self, start: int, end: int, **more: Any) -> Moment:
        """Describe a stretch of time that is given on this machine's clock."""
        begins = self.machine.to_host_time(start) + self.survey.to_trace_clock
        return Moment(
            start_ns=begins,
            end_ns=begins + end - start,
            offset_seconds=round(max(start - self.steps.start, 0) / SECOND, 3),
            machine_id=self.machine.id,
            **more,
        )

    def trouble(self, growths: Iterable[Growth], index: int = 0, cpus: int = 1) -> Trouble:
        """Add up counters of time that so many CPUs lost. The worst moment is the worst second."""
        walls = wall_times(growths, index, cpus)
        if not (total := walls.total(1)):
            return NO_TROUBLE
        _, start, end = walls.peak(SECOND)
        worst = self.moment(start, end) if end else None
        times = total / SECOND, walls.total() / SECOND, walls.peak().amount / SECOND
        shares = functools.partial(self.timelines.rates, [walls], SECOND)
        return Trouble(*times, worst, self.by_step(walls, 1), self.by_step(walls, 0), shares=shares)

    def cpu_times(self, *parts: CpuTime) -> list[float]:
        """Return, for each step, the CPU time that /proc/stat gives to these."""
        each = (self.machine.stats.cpu_use.by_step(*self.steps[:3], it) for it in parts)
        return [sum(it) for it in zip(*each, strict=True)]

    def pod(self, namespace: str | None, name: str, workload: str = "") -> evidence.Pod:
        key, node = f"{namespace}/{name}" if namespace else name, self.node.listed.name
        if key not in self.node.pods:
            workload = workload or self.survey.kubernetes.workload(node, namespace, name)
            listed = summary.Pod(node=node, namespace=namespace, pod=name, workload=workload)
            self.node.pods[key] = evidence.Pod(listed)
        return self.node.pods[key]

    def pod_of(self, owner: Owner | None) -> evidence.Pod | None:
        """Return the pod that the summary lists for an owner. A program has none."""
        if owner and owner.container:
            return self.pod(owner.container.namespace, owner.container.pod)
        if owner and owner.pid is not None:
            return self.pod(None, owner.name, owner.program)
        return None


def wall_times(growths: Iterable[Growth], index: int = 0, cpus: int = 1) -> Growth:
    """Return the time during which any of the counters grew, and beside it their sum."""
    walls, covered = Growth(Budget(), 2), 0
    for start, end, amounts in sorted(itertools.chain(*growths), key=lambda it: it.end):
        wall = min(amounts[index] / cpus, end - max(start, min(covered, end)))
        walls.add(start, end, wall, amounts[index])
        covered = end
    return walls


def share(part: float, whole: float) -> float | None:
    return round(part / whole, 3) if whole > 0 else None
