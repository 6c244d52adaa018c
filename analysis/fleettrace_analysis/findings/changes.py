"""Compares what a snapshot's pod did before the trigger with its quiet time earlier."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fleettrace.summary import Change, Finding, Period
from fleettrace_analysis.evidence import PART, SECOND, Node, Pod, combined
from fleettrace_analysis.findings.parts import overlap
from fleettrace_analysis.findings.snapshot import Snapshot
from fleettrace_analysis.findings.wording import cores, counted, duration, listed, size
from fleettrace_analysis.paths import Lengths, PodCalls

_WITHOUT_A_FINDING, _SHORTEST_QUIET = 15, 10
_FEWEST_CALLS = 5
_LONG_GAP = 1.0


class _Figure(NamedTuple):
    name: str
    words: str
    show: Callable[[float], str]
    least: float
    """The smallest difference that is a change."""
    times: float
    """By what factor it must have changed."""
    of: Callable[[Sequence[int]], float | None]
    """It gives the figure for some steps."""
    can_fall: bool = False


@dataclass
class PodSteps:
    """A pod's measurements by step."""

    pod: Pod
    node: Node
    calls: PodCalls

    def compare(self, snapshot: Snapshot, findings: Sequence[Finding]) -> tuple[str, list[Change]]:
        """`findings` are those from which it suffered, in their order."""
        name, troubles = self.pod.listed.name, [it.during for it in findings if it.during]
        alive = [it for it in self.alive() if self._period(it).start_ns < snapshot.trigger_ns]
        troubled = [it for it in alive if troubles and overlap(self._period(it), troubles[0])]
        troubled = (
            troubled[-self._steps(PART / SECOND) :] or alive[-self._steps(_WITHOUT_A_FINDING) :]
        )
        quiet = [
            it
            for it in alive
            if it < troubled[0] - 1 and not any(overlap(self._period(it), o) for o in troubles)
        ]
        if len(quiet) * self.node.step < _SHORTEST_QUIET:
            return f"The snapshot has no quiet time of {name} earlier, to compare with.", []
        when = snapshot.when(self.node.period(troubled[0], troubled[-1]))
        earlier = f"its quiet {len(quiet) * self.node.step:.0f} s earlier"
        compared, said, changes = [], [], []
        for it in self._figures():
            before, then = it.of(quiet), it.of(troubled)
            if before is None or then is None:
                continue
            compared.append(it.words)
            if _has_changed(it, before, then, quiet, len(troubled)):
                said.append(f"its {it.words} was {it.show(then)} instead of {it.show(before)}")
                changes.append(
                    Change(figure=it.name, quiet=round(before, 6), troubled=round(then, 6))
                )
        if not changes:
            return f"{when}, {name} was much as in {earlier}, in {listed(compared)}.", []
        return f"{when}, {name} differed from {earlier}: {listed(said)}.", changes

    def _period(self, step: int) -> Period:
        return self.node.period(step, step)

    def _steps(self, seconds: float) -> int:
        return math.ceil(seconds / self.node.step)

    def alive(self) -> list[int]:
        """Return the recorded steps from its first sign of life to its last."""
        signs = (self._running, self.pod.memory_by_step)
        seen = [at for its in signs for at, it in enumerate(its) if it]
        return (
            [it for it in range(min(seen), max(seen) + 1) if self.node.covered[it]] if seen else []
        )

    @property
    def _running(self) -> Sequence[float]:
        return self.node.running_by_step.get(self.pod.listed.name, ())

    def _figures(self) -> Iterator[_Figure]:
        pod, is_whole = self.pod, self.node.listed.gap_seconds < _LONG_GAP
        if by_step := self.calls.by_step:
            yield _Figure("callP50Seconds", "usual call", duration, 0.005, 2, self._call(0.5), True)
            yield _Figure("worstCallSeconds", "slowest call", duration, 0.1, 3, self._call(1))
            if self.calls.are_all and is_whole:
                steps = range(len(self.node.covered))
                counts = [by_step[at].total() if at in by_step else 0 for at in steps]
                yield _Figure("callsPerSecond", "load", _calls, 2, 2, self._rate(counts), True)
        yield _Figure("cpuCores", "CPU use", cores, 0.05, 2, self._rate(self._running), is_whole)
        losses = [("throttledShare", "throttling", pod.throttled)]
        if self.node.listed.has_schedule:
            losses.append(("waitingShare", "waiting for a CPU", pod.crowded + pod.behind_itself))
            losses.append(("blockedShare", "uninterruptible sleep", pod.for_devices + pod.held))
        for name, words, lost in losses:
            yield _Figure(name, words, _share, 0.05, 2, self._rate(lost.wall_by_step))
        if pod.memory_by_step:
            alive = combined(pod.alive_by_step, self.node.covered, min)
            memory = self._rate(pod.memory_by_step, alive)
            yield _Figure("memoryBytes", "memory", size, 16 << 20, 1.25, memory)

    def _rate(
        self, by_step: Sequence[float], lengths: Sequence[float] = ()
    ) -> Callable[[Sequence[int]], float | None]:
        def of(steps: Sequence[int]) -> float | None:
            length = sum((lengths or self.node.covered)[it] for it in steps)
            return sum(by_step[it] for it in steps if by_step) / length if length else None

        return of

    def _call(self, rank: float) -> Callable[[Sequence[int]], float | None]:
        def of(steps: Sequence[int]) -> float | None:
            lengths = Lengths()
            for it in steps:
                lengths.update(self.calls.by_step.get(it, ()))
            return lengths.percentile(rank) / SECOND if lengths.total() >= _FEWEST_CALLS else None

        return of


def _has_changed(it: _Figure, before: float, then: float, quiet: list[int], count: int) -> bool:
    """A figure that was as far off at some quiet time, as with a periodic job, has not changed."""
    if abs(then - before) < it.least:
        return False
    each = (it.of(quiet[at : at + count]) for at in range(max(len(quiet) - count, 0) + 1))
    earlier = [before, *(value for value in each if value is not None)]
    if then > before:
        return then >= it.times * before and then > max(earlier) * 1.01
    return it.can_fall and then * it.times <= before and then < min(earlier) * 0.99


def _calls(rate: float) -> str:
    return f"{counted(round(rate), 'call')} a second"


def _share(share: float) -> str:
    return f"{share:.0%} of the time"
