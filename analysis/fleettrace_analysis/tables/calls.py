"""Fills the table `calls`."""

from collections.abc import Iterator

from fleettrace_analysis.calls.records import (
    CONNECT,
    LOOKUP,
    MADE,
    SERVED,
    UNANSWERED,
    Call,
    Records,
)
from fleettrace_analysis.evidence import SECOND
from fleettrace_analysis.paths import Party
from fleettrace_analysis.reader import Reader
from fleettrace_analysis.survey.kubernetes import Kubernetes
from fleettrace_analysis.survey.machine import Machine
from fleettrace_analysis.survey.survey import Survey
from fleettrace_analysis.tables.clock import Clock
from fleettrace_analysis.tables.parquet import File
from fleettrace_analysis.tables.peers import Peers
from fleettrace_common.wire.calls_pb2 import CallBatch

_KINDS = {
    SERVED: "Served",
    MADE: "Made",
    UNANSWERED: "Unanswered",
    CONNECT: "Connect",
    LOOKUP: "Lookup",
}
_FLAGS = (CallBatch.FAILED, CallBatch.RETRANSMITTED, CallBatch.STREAM)
_NOBODY = Party("", None, "", "")
_PORT, _ID = (1 << 16) - 1, (1 << 32) - 1


def read(
    reader: Reader, survey: Survey, machines: list[Machine], clock: Clock
) -> Iterator[tuple[Call, Clock]]:
    """Yield each call of these machines, with its machine's clock."""
    clocks = {it.id: clock.of(it) for it in machines}
    for call in Records(reader, survey).read(machines):
        if call.kind in _KINDS:
            yield call, clocks[call.machine.id]


def write(
    calls: Iterator[tuple[Call, Clock]], peers: Peers, kubernetes: Kubernetes, file: File
) -> None:
    for call, clock in calls:
        it, address, start = call.party, call.remote[0], call.start
        peer = peers.of(call, clock) or _pod_at(address, kubernetes)
        is_server = call.kind in (SERVED, UNANSWERED)
        server, client = (call.local, call.remote) if is_server else (call.remote, call.local)
        end = call.last_send if is_server else call.read
        file.add(
            (
                *(it.node, it.namespace, _pod(it), it.workload, it.container),
                *(call.reader & _ID, _KINDS[call.kind], *clock.columns(start)),
                *(max(end - start, 0) / SECOND, max(call.read - call.last_arrival, 0) / SECOND),
                *(server[1] & _PORT, client[1] & _PORT, address),
                peer.name if peer.pod else kubernetes.name_of(address),
                *(peer.namespace, _pod(peer), peer.workload),
                *(bool(call.flags & flag) for flag in _FLAGS),
            )
        )


def _pod(it: Party) -> str:
    return it.pod if it.namespace or it.pid else ""


def _pod_at(address: str, kubernetes: Kubernetes) -> Party:
    if address not in kubernetes.addresses:
        return _NOBODY
    node, pod = kubernetes.addresses[address]
    namespace = kubernetes.pods[node][pod].namespace
    return Party(node, namespace, pod, kubernetes.workload(node, namespace, pod))
