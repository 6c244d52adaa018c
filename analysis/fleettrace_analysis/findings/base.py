"""What a check is, and what checks share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from fleettrace import summary
from fleettrace.summary import Cause, Finding, Kind
from fleettrace_analysis.evidence import Data, Node, Pod, Trouble
from fleettrace_analysis.findings.wording import duration
from fleettrace_analysis.paths import Verdict

_MOST_AFFECTED = 100


@dataclass(frozen=True)
class Check:
    kind: str
    needs: tuple[Data, ...]
    """Any one of these will do. The first is the best."""
    rule: str
    """When it is reported, for the manual."""
    find: Callable[[Node], Iterator[Finding]]
    cause: Cause | None = None
    """What a request's time goes to while it has this trouble."""
    compare: Callable[[Finding, Sequence[summary.Node]], Finding] = lambda it, _: it
    """It adds to a finding what only shows once all nodes are measured."""
    explain: Callable[[Verdict], tuple[str, str]] | None = None
    """If a call's path can end in this kind, it gives a sentence and the advice."""

    @property
    def needs_schedule(self) -> bool:
        """Without one, it is judged only in part or not at all."""
        return self.needs[0] is Data.SCHEDULE

    def about(
        self, who: Pod | Node, lost: Trouble, message: str, advice: str, **more: Any
    ) -> Finding:
        if isinstance(who, Pod):
            more |= who.listed.model_dump(
                include={"node", "namespace", "pod", "workload", "own"}, by_alias=False
            )
        else:
            more["node"] = who.listed.name
        return Finding(
            kind=self.kind,
            seconds=round(lost.seconds, 6),
            wall_seconds=round(lost.wall, 6),
            message=message,
            advice=advice,
            worst=lost.worst,
            during=lost.during,
            **more,
        )


def of_calls(
    kind: str, rule: str, explain: Callable[[Verdict], tuple[str, str]] | None = None
) -> Check:
    """Make the check of a kind that only the path of a slow call shows."""
    return Check(kind, (Data.CALLS,), rule, lambda _: iter(()), explain=explain)


def in_order(kinds: Iterable[str]) -> list[str]:
    """Those of Kind come first."""
    found = set(kinds)
    return [it.value for it in Kind if it in found] + sorted(found.difference(Kind))


def is_a_burst(trouble: Trouble, peak: float) -> bool:
    """Whether `peak` seconds of it fell within five, and that is a fifth of it all."""
    return trouble.peak >= max(peak, 0.2 * trouble.wall)


def affected(names: Iterable[str]) -> list[str] | None:
    return sorted(set(names))[:_MOST_AFFECTED] or None


def subject(pod: Pod, container: str | None) -> str:
    """Name the container only where the pod has more than one."""
    named = [name for name, it in pod.containers.items() if not it.is_runtime]
    is_one_of_several = container in named and len(named) > 1
    return f"{pod.listed.name} (container {container})" if is_one_of_several else pod.listed.name


def amount(lost: Trouble) -> str:
    if lost.seconds < 1.5 * lost.wall:
        return f"{duration(lost.seconds)} in all"
    return f"for {duration(lost.wall)}, or {duration(lost.seconds)} over all its threads"


def in_worst_period(lost: Trouble) -> str:
    """A sentence for a trouble that is small over the whole of a long recording."""
    return f" It came in a burst: {duration(min(lost.peak, lost.wall))} of that within 5 s."
