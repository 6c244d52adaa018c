"""TCP connections stalled until a segment was sent again."""

from collections.abc import Iterator

from fleettrace.summary import Figure, Finding
from fleettrace_analysis.evidence import Data, Node, Pod, Retransmits
from fleettrace_analysis.findings import base, plots
from fleettrace_analysis.findings.parts import parts
from fleettrace_analysis.findings.wording import counted, duration, percent

_PEAK = 1.0
_OF_CONNECTIONS = 0.01
_OF_PACKETS, _OF_PACKETS_IF_BRIEF = 0.005, 0.0005
_BRIEF = 0.25
_FEWEST_SOCKETS = 5


def _find(node: Node) -> Iterator[Finding]:
    for pod in node.pods.values():
        if (it := pod.retransmits) and _is_harmful(it, node):
            is_brief = it.stalls.seconds <= _BRIEF * it.sockets
            if not is_brief or _is_share(it, _OF_PACKETS_IF_BRIEF, node):
                yield _finding(pod, pod.listed.name, it, node)
    if (it := node.retransmits) and _is_harmful(it, node) and _is_share(it, _OF_PACKETS, node):
        yield _finding(node, f"Sockets of no known pod on {node.listed.name}", it, node)


def _is_harmful(it: Retransmits, node: Node) -> bool:
    return (
        it.stalls.peak >= _PEAK and it.sockets * _density(it, node) >= _OF_CONNECTIONS * it.opened
    )


def _is_share(it: Retransmits, share: float, node: Node) -> bool:
    return it.count * _density(it, node) >= share * node.packets_sent


def _density(it: Retransmits, node: Node) -> float:
    """How many times as frequent they were in the worst part. The traffic is taken to be even."""
    part = parts(it.stalls, node)[0]
    if not part.steps or it.sockets < _FEWEST_SOCKETS:
        return 1
    return part.lost.seconds / it.stalls.seconds * node.seconds / part.seconds


def _finding(who: Pod | Node, sender: str, found: Retransmits, node: Node) -> Finding:
    stalls = parts(found.stalls, node)[0].reported
    message = (
        f"{sender} had to send {counted(found.count, 'TCP segment')} again, which can have delayed "
        f"{counted(found.sockets, 'connection')} by about {duration(found.stalls.seconds)} in all."
    )
    name = who.listed.name
    shown = plots.of(Figure.RETRANSMITS_PER_SECOND, name, node.plotted, found.rates())
    shown += plots.of(Figure.TCP_STALL_SECONDS, name, node.plotted, found.peaks(), _PEAK)
    ((peer, count),) = found.peers.most_common(1)
    if count < found.count / 2:
        advice = "They went to many peers, so check this node's network interface for drops."
        return CHECK.about(who, stalls, message, advice, plots=shown)
    message += f" {percent(count, found.count)} went to {peer}."
    advice = (
        "Check whether that peer is overloaded or its listen queue is full, and whether a "
        "NetworkPolicy or the path to it drops packets."
    )
    return CHECK.about(who, stalls, message, advice, culprit=peer, plots=shown)


CHECK = base.Check(
    "Retransmits",
    (Data.RETRANSMITS,),
    f"A pod's connections stalled for {_PEAK:g} s within 5 s, and they are {_OF_CONNECTIONS:.0%} "
    f"of those that it opened. If each stalled only briefly, the retransmits are also "
    f"{_OF_PACKETS_IF_BRIEF:.2%} of the node's packets.",
    _find,
)
