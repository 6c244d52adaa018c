"""Reads the calls of a trace. Times are on their machine's clock."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from google.protobuf.message import DecodeError

from fleettrace_analysis import _packets
from fleettrace_analysis.evidence import OTHER
from fleettrace_analysis.paths import Party
from fleettrace_analysis.reader import Reader
from fleettrace_analysis.survey.machine import Machine
from fleettrace_analysis.survey.survey import Survey
from fleettrace_common.sources.calls import show_address
from fleettrace_common.wire.calls_pb2 import CallBatch

SERVED, MADE, CONNECT, LOOKUP, FILE_LOCK, FULL_WINDOW, UNANSWERED = CallBatch.Kind.values()
KIND = 7
"""The bits of a row's first column that have one of those."""

_COLUMNS = len(CallBatch.Column.values())
_MOST_THREADS = 50_000
_THREAD_LASTS_BITS = 32
"""Whose a tid is, is asked again every 4 s, since it may be used again."""

Endpoint = tuple[str, int]


class Call(NamedTuple):
    """One end's view of a call. calls.proto says what the numbers are."""

    kind: int
    flags: int
    machine: Machine
    party: Party
    local: Endpoint
    remote: Endpoint
    reader: int
    sender: int
    first_arrival: int
    last_arrival: int
    read: int
    first_send: int
    last_send: int

    @property
    def start(self) -> int:
        """From when the whole request was there."""
        is_request = self.kind in (SERVED, UNANSWERED)
        return self.last_arrival if is_request else min(self.last_send, self.read)

    @property
    def end(self) -> int:
        return self.last_send if self.kind == SERVED else self.read

    @property
    def length(self) -> int:
        return max(self.end - self.start, 0)

    @property
    def client(self) -> Endpoint:
        """Both ends know a connection by this, since a Service rewrites the server's address."""
        return self.remote if self.kind == SERVED else self.local


class Records:
    def __init__(self, reader: Reader, survey: Survey) -> None:
        self.recorded: dict[int, int] = {}
        """For how long each machine's calls were recorded."""
        self.overflows: Counter[Party] = Counter()
        """How many connections found each pod's listen queue full."""
        self._reader, self._survey = reader, survey
        self._parties: dict[tuple[int, int, int], Party] = {}

    def read(self, machines: Iterable[Machine], least: int = 0) -> Iterator[Call]:
        """Yield the calls of these machines, whose details the survey has.

        Those that are shorter than `least` may be left out.
        """
        for machine, time, batch in self.batches(machines):
            yield from self._calls(machine, time, batch, least)

    def batches(self, machines: Iterable[Machine]) -> Iterator[tuple[Machine, int, CallBatch]]:
        """Yield each batch that has all of the columns, with its machine and its time."""
        by_id = {it.id: it for it in machines if it.has_calls}
        is_first = {it for it in by_id if it not in self.recorded}
        self.recorded |= dict.fromkeys(is_first, 0)
        for block in self._reader.blocks() if by_id else ():
            for machine_id, time, serialized in _packets.call_batches(block, by_id):
                machine = by_id[machine_id]
                try:
                    batch = CallBatch.FromString(serialized)
                except DecodeError:
                    continue
                if not machine.start <= time <= machine.end + 10**9:
                    continue
                if machine_id in is_first:
                    self.recorded[machine_id] += min(batch.recorded_ns, time - machine.start)
                    for it in batch.overflows:
                        self.overflows[self.party(machine, it.tid, time)] += it.count
                if batch.columns >= _COLUMNS:
                    yield machine, time, batch
        self._parties.clear()

    def _calls(self, machine: Machine, time: int, batch: CallBatch, least: int) -> Iterator[Call]:
        numbers, addresses = list(batch.rows), [show_address(it) for it in batch.addresses]
        columns = (numbers[it :: batch.columns] for it in range(_COLUMNS))
        for kind, here, port, there, other, reader, sender, *ages in zip(*columns, strict=False):
            if least and (max(ages) - min(ages)) * 1000 < least:
                continue
            if max(here, there) < len(addresses) and max(ages) * 1000 < time:
                ends = (addresses[here], port), (addresses[there], other)
                party = self.party(machine, reader, time)
                times = [time - 1000 * it for it in ages]
                yield Call(kind & KIND, kind, machine, party, *ends, reader, sender, *times)

    def party(self, machine: Machine, tid: int, time: int) -> Party:
        key = (machine.id, tid, time >> _THREAD_LASTS_BITS)
        if key not in self._parties:
            if len(self._parties) >= _MOST_THREADS:
                self._parties.clear()
            self._parties[key] = self._find_party(machine, tid, time)
        return self._parties[key]

    def _find_party(self, machine: Machine, tid: int, time: int) -> Party:
        node, pid = machine.title, machine.processes.pid_of(tid)
        if it := machine.processes.container_of(pid, time):
            workload = self._survey.kubernetes.workload(node, it.namespace, it.pod)
            return Party(node, it.namespace, it.pod, workload, it.name)
        program = machine.processes.name_of(pid) or OTHER
        if machine.pods:
            return Party(node, None, program, program)
        return Party(node, None, f"{program}[{pid}]", program, pid=pid)
