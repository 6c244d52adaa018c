"""Makes the plots with which a reader can check a finding."""

from collections.abc import Callable, Iterable, Sequence

from fleettrace.summary import Figure, Finding, Period, Plot
from fleettrace_analysis.evidence import Container, Limit, Node, Pod, Timeline
from fleettrace_analysis.findings import base

_MOST_PLOTTED = 10
_Values = Sequence[float | None]


def of(
    figure: Figure, whose: str, period: Period, values: _Values, limit: float | None = None
) -> list[Plot]:
    """Return one plot, or none if it would show nothing."""
    if not any(values):
        return []
    rounded = [it and float(f"{it:.4g}") for it in values]
    start, end = period.start_ns, period.end_ns
    return [Plot(figure=figure, of=whose, start_ns=start, end_ns=end, values=rounded, limit=limit)]


def cpu(pod: Pod, it: Container, node: Node) -> list[Plot]:
    whose = base.subject(pod, it.name)
    return [
        *_use(Figure.CPU_CORES, pod, it, node, it.cpu_limit, lambda it: it.cpu_use),
        *of(Figure.THROTTLED_SHARE, whose, node.plotted, it.throttled.shares()),
    ]


def memory(pod: Pod, it: Container, node: Node) -> list[Plot]:
    return _use(Figure.MEMORY_BYTES, pod, it, node, it.memory_limit, lambda it: it.memory_use)


def only_for_the_first(findings: Iterable[Finding]) -> list[Finding]:
    """This keeps a summary small, however many findings it has."""
    return [
        it if at < _MOST_PLOTTED else it.model_copy(update={"plots": None})
        for at, it in enumerate(findings)
    ]


def _use(
    figure: Figure,
    pod: Pod,
    container: Container,
    node: Node,
    limit: Limit | None,
    timeline: Callable[[Container], Timeline],
) -> list[Plot]:
    """All of a pod's containers count against a limit of the whole pod."""
    whose, counted = base.subject(pod, container.name), [container]
    if limit and limit.is_pods:
        whose, counted = pod.listed.name, list(pod.containers.values())
    each = filter(None, (timeline(it)() for it in counted))
    known = ([it for it in step if it is not None] for step in zip(*each, strict=True))
    amount = limit.amount if limit and not limit.is_estimated else None
    return of(figure, whose, node.plotted, [sum(it) if it else None for it in known], amount)
