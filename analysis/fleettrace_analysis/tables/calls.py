"""Fills the table `calls`."""

from collections.abc import Iterator

from fleettrace_analysis.calls.records import (
    CONNECT,
    KIND,
    LOOKUP,
    MADE,
    SERVED,
    UNANSWERED,
    Records,
)
from fleettrace_analysis.paths import Party
from fleettrace_analysis.reader import Reader
from fleettrace_analysis.survey.machine import Machine
from fleettrace_analysis.survey.survey import Survey
from fleettrace_analysis.tables import _calls, schema
from fleettrace_analysis.tables._cells import Cells
from fleettrace_analysis.tables.clock import Clock
from fleettrace_analysis.tables.parquet import File, columns_of, integers, numbers, taken
from fleettrace_analysis.tables.peers import End, Peers
from fleettrace_common.sources.calls import show_address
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
_CALLS_AT_ONCE, _ROOM = 1 << 13, 1 << 17
"""The room holds so many and the largest batch, so no row is written before its group is known."""
_FIRST_TIME = [it.name for it in schema.CALLS.columns].index("start_ns")
_OF_A_GROUP = schema.CALLS.columns[:_FIRST_TIME] + schema.CALLS.columns[_FIRST_TIME + 4 :]


class CallTable:
    """It is for one batch of machines."""

    def __init__(
        self, reader: Reader, survey: Survey, machines: list[Machine], clock: Clock
    ) -> None:
        self._records, self._kubernetes = Records(reader, survey), survey.kubernetes
        self._machines, self._clock = machines, clock
        self._groups: list[tuple[object, ...]] = []
        """For the rows that are not written yet, the columns that are not times."""

    def learn(self, peers: Peers) -> None:
        for flags, _, end in self._ends(None):
            if flags & KIND in (SERVED, MADE, UNANSWERED):
                peers.learn(end)

    def write(self, peers: Peers, file: File) -> None:
        def add(group: bytes, start: bytes, *seconds: bytes) -> None:
            columns = taken(columns_of(_OF_A_GROUP, self._groups), group)
            columns[_FIRST_TIME:_FIRST_TIME] = [integers(start), *map(numbers, seconds)]
            self._groups.clear()
            file.add_columns(columns)

        cells = Cells(_calls.CELLS, _ROOM, add)
        for flags, tid, end in self._ends(cells):
            it, address = end.party, (end.client if end.is_server else end.server)[0]
            peer = peers.of(end) or self._pod_at(address)
            self._groups.append(
                (
                    *(it.node, it.namespace, _pod(it), it.workload, it.container),
                    *(tid & _ID, _KINDS[flags & KIND], end.server[1], end.client[1], address),
                    peer.name if peer.pod else self._kubernetes.name_of(address),
                    *(peer.namespace, _pod(peer), peer.workload),
                    *[bool(flags & flag) for flag in _FLAGS],
                )
            )
        cells.flush()

    def _ends(self, cells: Cells | None) -> Iterator[tuple[int, int, End]]:
        """Yield the kind with its flags, the thread and the end of each group of calls."""
        for machine, time, batch in self._records.batches(self._machines):
            if cells and cells.count >= _CALLS_AT_ONCE:
                cells.flush()
            addresses = [show_address(it) for it in batch.addresses]
            groups = _calls.read(batch, time, self._clock.of(machine), cells, len(self._groups))
            for (flags, here, port, there, other, tid), it in groups.items():
                local, remote = (addresses[here], port & _PORT), (addresses[there], other & _PORT)
                is_server = flags & KIND in (SERVED, UNANSWERED)
                ends = (remote, local) if is_server else (local, remote)
                party = self._records.party(machine, tid, time)
                yield flags, tid, End(party, is_server, *ends, it.first, it.last)

    def _pod_at(self, address: str) -> Party:
        if address not in self._kubernetes.addresses:
            return _NOBODY
        node, pod = self._kubernetes.addresses[address]
        namespace = self._kubernetes.pods[node][pod].namespace
        return Party(node, namespace, pod, self._kubernetes.workload(node, namespace, pod))


def _pod(it: Party) -> str:
    return it.pod if it.namespace or it.pid else ""
