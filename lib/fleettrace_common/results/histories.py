"""Sums up how far back a Ring's nodes reach."""

from collections.abc import Iterable

from fleettrace.api import scalars
from fleettrace.api.status import History
from fleettrace.report import NodeReport


def of_nodes(nodes: Iterable[NodeReport]) -> History | None:
    return merge(
        History(
            least_seconds=int(it.history_seconds),
            least_node=it.name,
            most_seconds=int(it.history_seconds),
            full_nodes=int(bool(it.history_full)),
        )
        for it in nodes
        if it.recorded and it.history_seconds is not None
    )


def merge(parts: Iterable[History | None]) -> History | None:
    if not (each := [it for it in parts if it]):
        return None
    least = min(each, key=lambda it: (it.least_seconds, it.least_node))
    most, full = max(it.most_seconds for it in each), sum(it.full_nodes for it in each)
    return least.model_copy(update={"most_seconds": most, "full_nodes": full})


def describe(history: History) -> str:
    least, most = map(scalars.show_duration, (history.least_seconds, history.most_seconds))
    text = f"{least} on every node"
    if least != most:
        text = f"from {least} on {history.least_node} to {most}"
    if history.full_nodes:
        text += f"; {history.full_nodes} of the nodes would hold more with more room"
    return text
