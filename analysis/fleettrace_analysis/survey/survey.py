"""The first reading of a trace, which learns everything but the schedule.

Names and counters can come long after the events that they explain, even at the very end of the
file. Reading them first costs little, and lets the schedule be summed without being kept.

The survey itself is an outline, which is small for any trace. The machines' details grow with their
pods. If they do not all fit into memory at once, the file is read again for each batch of machines.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import NoReturn, Self

from google.protobuf.message import DecodeError

from fleettrace.summary import MOST_TRIGGERS
from fleettrace_analysis import _packets, _spans, progress
from fleettrace_analysis.reader import Reader, TraceError
from fleettrace_analysis.survey.details import PODS, Details
from fleettrace_analysis.survey.growth import Budget
from fleettrace_analysis.survey.kubernetes import Kubernetes
from fleettrace_analysis.survey.machine import NEVER, Machine
from fleettrace_analysis.survey.operations import Operations
from fleettrace_analysis.survey.processes import text
from fleettrace_analysis.survey.stats import MOST_CPUS
from fleettrace_common.sources import scoping
from fleettrace_common.timing import clocks
from fleettrace_common.traces import ids
from fleettrace_common.traces.messages import ClockSnapshot, TraceConfig, TracePacket, TrackEvent

EXCERPT_TRACK = ids.stable("fleettrace excerpt")

_MOST_MACHINES = 6000
_MOST_CPUS = 1 << 18
_MOST_SEQUENCES = 50_000
_MOST_RECORDS = 600_000
"""Of a batch's details. Each takes about 100 bytes."""
_FIRST_BATCH = 16


class Survey:
    def __init__(
        self, reader: Reader, pod: str | None = None, bounds: Mapping[int, tuple[int, int]] = {}
    ) -> None:
        """Read the whole trace. Raises TraceError."""
        self.pod = pod
        """The pod that a snapshot is about, as NAMESPACE/NAME."""
        self.bounds = dict(bounds)
        """For each machine that has stray timestamps, the times outside which nothing counts."""
        self.machines: dict[int, Machine] = {}
        """Their details are there only while `batches` yields them."""
        self.config: TraceConfig | None = None
        self.kubernetes = Kubernetes()
        self.to_trace_clock = 0
        """What to add to the host's boot clock to get the trace's own clock."""
        self.to_wall_clock: int | None = None
        """What to add to the host's boot clock to get its Unix time."""
        self.excerpt = ""
        """If the trace is an excerpt of another, the sentences that say what it has."""
        self._excerpt_start = 0
        self.started: int | None = None
        self.ended: int | None = None
        """The times of the service's marks of its start and of its end, if the trace has them."""
        self.triggers: deque[tuple[int, str, str]] = deque(maxlen=MOST_TRIGGERS)
        """The time on the host's clock, the name and the cause of the last triggers that fired."""
        self.trigger_count = 0
        self.lost_chunks = 0
        self.has_spans = False
        self.span_count = 0
        self.operations = Operations()
        self._reader = reader
        self._of_pods: set[tuple[int, int]] = set()
        """The machine and the id of each sequence that has the counters of pods."""
        self._first_counters: dict[tuple[int, int], int] = {}
        """For each other sequence with counters, the time of its first."""
        self._details: Details | None = Details(self.machine, None, pod)
        self._has_all_details = self._read_outline()
        self._first_counters.clear()
        self.kubernetes.finish()
        self.is_scoped = self.config is not None and scoping.is_labelled(self.config)
        """Whether the trace names only one namespace."""
        for it in self.machines.values():
            it.is_scoped = self.is_scoped
        # An excerpt has each counter's last value before its start, however old that value is.
        for it in self.machines.values() if self._excerpt_start else ():
            if it.end:
                it.start = min(max(it.start, it.from_host_time(self._excerpt_start)), it.end)
        if not self.machines:
            cause = "its packets are compressed with zstd" if reader.unreadable else ""
            cause = cause or "it has no packet that a system trace has"
            raise TraceError(f"{reader.path} cannot be analysed as a Perfetto trace: {cause}")

    @classmethod
    def of(cls, reader: Reader, pod: str | None = None) -> Self:
        """Read the whole trace, and once more without stray timestamps if it has any."""
        survey, bounds = cls(reader, pod), {}
        for it in survey.machines.values():
            session = None
            if survey.started and survey.ended:
                session = it.from_host_time(survey.started), it.from_host_time(survey.ended)
            if found := it.bursts.bounds(session):
                bounds[it.id] = found
        if not bounds:
            return survey
        survey._clear_details()
        del survey
        return cls(reader, pod, bounds)

    def batches(self) -> Iterator[list[Machine]]:
        """Yield every machine once, with its details, in order of their names."""
        waiting = sorted(self.machines.values(), key=lambda it: it.name)
        if self._has_all_details:
            progress.note_batch(0, len(waiting), len(waiting))
            yield waiting
            return
        count = _FIRST_BATCH
        while batch := waiting[:count]:
            progress.note_batch(len(self.machines) - len(waiting), len(batch), len(self.machines))
            if records := self._read_details(batch):
                yield batch
                del waiting[:count]
                count = max(int(count * min(0.9 * _MOST_RECORDS / records, 8)), 1)
            else:
                count = len(batch) // 2
            for machine in batch:
                machine.clear_details(Budget())

    def refuse(self, cause: str) -> NoReturn:
        raise TraceError(f"{self._reader.path} is beyond the limits of the analysis: {cause}")

    def machine(self, machine_id: int) -> Machine:
        if machine_id not in self.machines:
            if len(self.machines) >= _MOST_MACHINES:
                self.refuse(f"it has more than {_MOST_MACHINES:,} machines")
            intervals = self._details.intervals if self._details else Budget()
            self.machines[machine_id] = Machine(machine_id, intervals)
        return self.machines[machine_id]

    def add_packet(self, serialized: bytes) -> None:
        try:
            packet = TracePacket.FromString(serialized)
        except DecodeError:
            return
        machine, time = self.machine(packet.machine_id), packet.timestamp % NEVER
        match packet.WhichOneof("data"):
            case "track_event" if packet.track_event.track_uuid == EXCERPT_TRACK:
                if packet.track_event.type == TrackEvent.TYPE_SLICE_BEGIN:
                    self._excerpt_start = time
            case "track_event":
                self.kubernetes.add(time, packet.track_event)
            case "track_descriptor":
                self._describe(machine, packet)
            case "trigger":
                name, cause = text(packet.trigger.trigger_name), text(packet.trigger.producer_name)
                self.triggers.append((time, name, cause))
                self.trigger_count += 1
            case _:
                self._add_metadata(machine, packet)

    def add_times(
        self, machine_id: int, sequence: int, payload: int, first: int, last: int, count: int
    ) -> None:
        """Take the times of so many measurements. An app's counters may be on any clock."""
        key = (machine_id, sequence)
        if payload != TracePacket.TRACK_EVENT_FIELD_NUMBER or key in self._of_pods:
            machine = self.machine(machine_id)
            machine.note_time(first, count - 1)
            machine.note_time(last)
            machine.has_samples |= payload == TracePacket.PERF_SAMPLE_FIELD_NUMBER
        elif len(self._first_counters) < _MOST_SEQUENCES:
            self._first_counters.setdefault(key, first)

    def _read_outline(self) -> bool:
        """Returns whether the details of all machines fit."""
        for block in self._reader.blocks():
            _packets.visit(block, self, self._details, outline=True)
            if self.has_spans:
                self.span_count += _spans.entries(block, self.operations.add)
            if self._details and self._details.count_records() > _MOST_RECORDS:
                self._details = None
                self._clear_details()
        self._check_cpus()
        details, self._details = self._details, None
        if details:
            details.finish()
        return details is not None

    def _read_details(self, batch: list[Machine]) -> int | None:
        """Returns their size, or None if they do not fit. Those of one machine always do."""
        details = Details(self.machine, {it.id for it in batch}, self.pod)
        for machine in batch:
            machine.clear_details(details.intervals)
        for block in self._reader.blocks():
            _packets.visit(block, self, details, outline=False)
            if details.count_records() > _MOST_RECORDS and len(batch) > 1:
                return None
        self._check_cpus()
        details.finish()
        return details.count_records() + 1

    def _clear_details(self) -> None:
        for machine in self.machines.values():
            machine.clear_details(Budget())

    def _check_cpus(self) -> None:
        if sum(it.cpus for it in self.machines.values()) > _MOST_CPUS:
            self.refuse(f"its machines have more than {_MOST_CPUS:,} CPUs")

    def _add_metadata(self, machine: Machine, packet: TracePacket) -> None:
        if packet.HasField("system_info"):
            machine.name = text(packet.system_info.machine_name) or machine.name
            machine.cpus = min(max(machine.cpus, packet.system_info.num_cpus), MOST_CPUS)
        if packet.HasField("trace_config"):
            self.config = self.config or packet.trace_config
        for pair in packet.remote_clock_sync.synced_clocks[-1:]:
            own, host = _times(pair.client_clocks), _times(pair.host_clocks)
            if clocks.BOOTTIME in own.keys() & host.keys():
                machine.add_offset(own[clocks.BOOTTIME], host[clocks.BOOTTIME])
        primary, times = packet.clock_snapshot.primary_trace_clock, _times(packet.clock_snapshot)
        if not machine.id and {primary, clocks.BOOTTIME} <= times.keys():
            self.to_trace_clock = times[primary] - times[clocks.BOOTTIME]
        if not machine.id and {clocks.REALTIME, clocks.BOOTTIME} <= times.keys():
            self.to_wall_clock = times[clocks.REALTIME] - times[clocks.BOOTTIME]
        if packet.service_event.tracing_started and self.started is None:
            self.started = packet.timestamp % NEVER
        if packet.service_event.tracing_disabled:
            self.ended = packet.timestamp % NEVER
        if buffers := packet.trace_stats.buffer_stats:
            self.lost_chunks = sum(
                it.chunks_discarded + it.trace_writer_packet_loss for it in buffers
            )

    def _describe(self, machine: Machine, packet: TracePacket) -> None:
        track = packet.track_descriptor
        if track.uuid == EXCERPT_TRACK:
            self.excerpt = text(track.description)
        elif track.parent_uuid or not text(track.name).startswith(PODS):
            self.kubernetes.describe(track)
        elif len(self._of_pods) < _MOST_SEQUENCES:
            key = (machine.id, packet.trusted_packet_sequence_id)
            self._of_pods.add(key)
            machine.note_time(self._first_counters.pop(key, 0))


def _times(snapshot: ClockSnapshot) -> dict[int, int]:
    return {it.clock_id: it.timestamp % NEVER for it in snapshot.clocks}
