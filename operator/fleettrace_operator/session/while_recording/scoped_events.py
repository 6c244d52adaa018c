"""Takes out of Events what can name another namespace. No I/O happens here."""

from fleettrace_operator.state.pods import Body

_OF_THE_NODE = frozenset(
    {
        "EvictionThresholdMet",
        "NodeHasDiskPressure",
        "NodeHasInsufficientMemory",
        "NodeHasInsufficientPID",
        "NodeHasNoDiskPressure",
        "NodeHasSufficientMemory",
        "NodeHasSufficientPID",
        "NodeNotReady",
        "NodeNotSchedulable",
        "NodeReady",
        "NodeSchedulable",
        "Rebooted",
        "Shutdown",
        "Starting",
        "SystemOOM",
    }
)
"""Kubernetes' own reasons. Anyone who may post an Event can post one about a node."""


def without_shared_message(event: Body) -> Body:
    """A node's Event can name a process that was killed, and Preempted names the winning pod."""
    is_shared = _is_about_a_node(event) or event.get("reason") == "Preempted"
    return {**event, "message": ""} if is_shared else event


def has_public_reason(event: Body) -> bool:
    return not _is_about_a_node(event) or event.get("reason") in _OF_THE_NODE


def _is_about_a_node(event: Body) -> bool:
    return bool(event.get("involvedObject", {}).get("kind") == "Node")
