"""Says which limit to raise."""

from collections.abc import Callable

from fleettrace_analysis.evidence import Container, Limit, Node
from fleettrace_analysis.findings.wording import size

_SHORT_OF_MEMORY = 0.1


def raise_it(limit: Limit, resource: str, show: Callable[[float], str]) -> str:
    name, then = f"its {resource} limit", show(limit.amount)
    if limit.is_pods:
        name = f"the whole pod's {resource} limit (in spec.resources)"
    if not 0 < limit.at_end <= limit.amount:
        change = f"raised to {show(limit.at_end)}" if limit.at_end else "removed"
        return (
            f"That was while {name} was {then}. It was {change} during the recording, so record "
            "again to see whether that is enough."
        )
    if limit.at_end < limit.amount:
        return f"Raise {name} above {then}. It was lowered to {show(limit.at_end)} meanwhile."
    return f"Raise {name} above {then}."


def is_short_of_memory(node: Node) -> bool:
    share = node.available_memory_share
    return share is not None and share < _SHORT_OF_MEMORY


def memory_advice(it: Container | None, node: Node, *, killed: bool = False) -> str:
    is_short = is_short_of_memory(node)
    if it and it.memory_limit and (it.is_at_memory_limit or (killed and not is_short)):
        return raise_it(it.memory_limit, "memory", size)
    if is_short:
        return (
            f"Its node had only {node.available_memory_share:.0%} of its memory available. Raise "
            "its memory request to what it uses, so that it is placed where there is room."
        )
    return "Raise its memory limit if it has one, and otherwise its memory request."
