"""The first reading of a trace, which learns everything but the schedule.

Names and counters can come long after the events that they explain, even at the very end of the
file. Reading them first costs little, and lets the schedule be summed without being kept.
"""

import sys
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NoReturn, Self

from google.protobuf.message import DecodeError

from fleettrace.summary import MOST_TRIGGERS
from fleettrace_analysis import _packets, _spans
from fleettrace_analysis.reader import Reader, TraceError
from fleettrace_analysis.survey.cgroups import Cgroup
from fleettrace_analysis.survey.growth import Budget
from fleettrace_analysis.survey.machine import MOST_CPUS, Machine, PodCgroups
from fleettrace_analysis.survey.operations import Operations
from fleettrace_analysis.survey.processes import ContainerId, text
from fleettrace_common.timing import clocks
from fleettrace_common.traces import ids
from fleettrace_common.traces.messages import (
    ClockSnapshot,
    TraceConfig,
    TracePacket,
    TrackDescriptor,
    TrackEvent,
)

EXCERPT_TRACK = ids.stable("fleettrace excerpt")

_PAYLOADS = (
    "clock_snapshot",
    "process_stats",
    "process_tree",
    "remote_clock_sync",
    "service_event",
    "sys_stats",
    "system_info",
    "trace_config",
    "trace_stats",
    "track_descriptor",
    "trigger",
)
_PODS, _KUBERNETES = "Pods on ", "Kubernetes"
_RATE = "CPU (cores)"
"""This counter is stamped earlier than the others, and follows from `CPU time`."""
_MOST_MACHINES = 6000
_MOST_CPUS = 1 << 18
_MOST_TRACKS = 400_000
_MOST_EARLY_VALUES = 50_000
_MOST_OOM_KILLS = 1000
_OOM_KILLED = "OOMKilled"
_SAME_KILL = 2 * 10**9


@dataclass
class PodEvents:
    """What k8s.events says about a pod. Times are on the host's clock."""

    address: str = ""
    oom_kills: list[tuple[int, str]] = field(default_factory=list)
    """The time of each, and the container's name."""


class Survey:
    PAYLOADS = frozenset(TracePacket.DESCRIPTOR.fields_by_name[it].number for it in _PAYLOADS)
    """The packets that `_packets.visit` passes to `add_packet`, beside track events of k8s."""

    def __init__(self, reader: Reader, bounds: Mapping[int, tuple[int, int]] = {}) -> None:
        """Read the whole trace. Raises TraceError."""
        self.bounds = dict(bounds)
        """For each machine that has stray timestamps, the times outside which nothing counts."""
        self.machines: dict[int, Machine] = {}
        self.config: TraceConfig | None = None
        self.pod_events: dict[str, dict[str, PodEvents]] = {}
        """By the names of the node and the pod."""
        self.addresses: dict[str, tuple[str, str]] = {}
        """The node and the pod of each IP address that k8s.events names."""
        self.to_trace_clock = 0
        """What to add to the host's boot clock to get the trace's own clock."""
        self.to_wall_clock: int | None = None
        """What to add to the host's boot clock to get its Unix time."""
        self.excerpt = ""
        """If the trace is an excerpt of another, the sentences that say what it has."""
        self.started: int | None = None
        self.ended: int | None = None
        """The times of the service's marks of its start and of its end, if the trace has them."""
        self.triggers: deque[tuple[int, str, str]] = deque(maxlen=MOST_TRIGGERS)
        """The time on the host's clock, the name and the cause of the last triggers that fired."""
        self.trigger_count = 0
        self.lost_chunks = 0
        self.has_samples = self.has_spans = False
        self.span_count = 0
        self.operations = Operations()
        self._path = reader.path
        self._recognised = False
        self._intervals, self._records = Budget(), Budget()
        self._paths: dict[int, tuple[str, ...]] = {}
        self._counters: dict[int, tuple[Machine, Cgroup, str] | None] = {}
        self._early_values: defaultdict[int, list[tuple[int, float]]] = defaultdict(list)
        self._early_room = _MOST_EARLY_VALUES
        self._states: dict[int, str] = {}
        for block in reader.blocks():
            _packets.visit(block, self)
            if self.has_spans:
                self.span_count += _spans.entries(block, self.operations.add)
        if not (self._recognised or self.machines):
            cause = "its packets are compressed with zstd" if reader.unreadable else ""
            cause = cause or "it has no packet that a system trace has"
            raise TraceError(f"{reader.path} cannot be analysed as a Perfetto trace: {cause}")
        if sum(it.cpus for it in self.machines.values()) > _MOST_CPUS:
            self.refuse(f"its machines have more than {_MOST_CPUS:,} CPUs")
        for _, cgroup, _ in filter(None, self._counters.values()):
            cgroup.finish()
        self._paths.clear()
        self._counters.clear()
        self._early_values.clear()

    @classmethod
    def of(cls, reader: Reader) -> Self:
        """Read the whole trace, and once more without stray timestamps if it has any."""
        survey, bounds = cls(reader), {}
        for it in survey.machines.values():
            session = None
            if survey.started and survey.ended:
                session = it.from_host_time(survey.started), it.from_host_time(survey.ended)
            if found := it.bursts.bounds(session):
                bounds[it.id] = found
        if not bounds:
            return survey
        del survey
        return cls(reader, bounds)

    def refuse(self, cause: str) -> NoReturn:
        raise TraceError(f"{self._path} is beyond the limits of the analysis: {cause}")

    def is_stray(self, machine: Machine, time: int) -> bool:
        bounds = self.bounds.get(machine.id)
        return bounds is not None and not bounds[0] <= time <= bounds[1]

    def machine(self, machine_id: int) -> Machine:
        if machine_id not in self.machines:
            if len(self.machines) >= _MOST_MACHINES:
                self.refuse(f"it has more than {_MOST_MACHINES:,} machines")
            self.machines[machine_id] = Machine(machine_id, self._intervals, self._records)
        return self.machines[machine_id]

    def add_packet(self, serialized: bytes) -> None:
        try:
            packet = TracePacket.FromString(serialized)
        except DecodeError:
            return
        self._recognised = True
        machine = self.machine(packet.machine_id)
        match packet.WhichOneof("data"):
            case "track_event":
                self._add_event(machine, packet.timestamp, packet.track_event)
            case "track_descriptor":
                self._describe(machine, packet.track_descriptor)
            case "sys_stats" if not self.is_stray(machine, packet.timestamp % (1 << 62)):
                machine.add_stats(packet.timestamp % (1 << 62), packet.sys_stats)
            case "process_tree":
                machine.processes.add_tree(packet.process_tree)
            case "process_stats":
                machine.processes.add_stats(packet.process_stats)
            case "trigger":
                name, cause = text(packet.trigger.trigger_name), text(packet.trigger.producer_name)
                self.triggers.append((packet.timestamp % (1 << 62), name, cause))
                self.trigger_count += 1
            case _:
                self._add_metadata(machine, packet)

    def add_counter(self, track: int, time: int, value: float) -> None:
        if found := self._counters.get(track):
            machine, cgroup, name = found
            if not (self.bounds and self.is_stray(machine, time)):
                machine.note_time(time)
                cgroup.add(name, time, value)
        elif self._early_room and track not in self._counters:
            # In a ring, a track's description may be overwritten, and come again only later.
            self._early_room -= 1
            self._early_values[track].append((time, value))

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
            self.started = packet.timestamp % (1 << 62)
        if packet.service_event.tracing_disabled:
            self.ended = packet.timestamp % (1 << 62)
        if buffers := packet.trace_stats.buffer_stats:
            self.lost_chunks = sum(
                it.chunks_discarded + it.trace_writer_packet_loss for it in buffers
            )

    def _describe(self, machine: Machine, track: TrackDescriptor) -> None:
        if track.uuid == EXCERPT_TRACK:
            self.excerpt = text(track.description)
        if track.uuid in self._paths or track.uuid in self._counters:
            return
        if len(self._paths) + len(self._counters) >= _MOST_TRACKS:
            machine.processes.overflowed = True
            return
        name = text(track.name)
        parent = self._paths.get(track.parent_uuid)
        if not track.parent_uuid and (name.startswith(_PODS) or name == _KUBERNETES):
            self._paths[track.uuid] = (name,)
        elif parent and len(parent) < 4 and not track.HasField("counter"):
            self._paths[track.uuid] = (*parent, name)
        elif name == _RATE:
            self._counters[track.uuid] = None
        elif parent and len(parent) in (2, 3) and parent[0] != _KUBERNETES:
            cgroup = self._cgroup(machine, parent, track.parent_uuid)
            self._counters[track.uuid] = (machine, cgroup, sys.intern(name))
            for time, value in self._early_values.pop(track.uuid, ()):
                self._early_room += 1
                if not self.is_stray(machine, time):
                    machine.note_time(time)
                    cgroup.add_early(name, time, value)

    def _cgroup(self, machine: Machine, path: tuple[str, ...], track: int) -> Cgroup:
        namespace, _, name = path[1].partition("/")
        pod = machine.pods.setdefault((namespace, name), PodCgroups())
        if len(path) == 2:
            pod.own = pod.own or Cgroup(self._intervals)
            return pod.own
        if track not in pod.containers:
            pod.containers[track] = (path[2], Cgroup(self._intervals))
        return pod.containers[track][1]

    def _add_event(self, machine: Machine, time: int, event: TrackEvent) -> None:
        facts = {it.name: text(it.string_value) for it in event.debug_annotations}
        if "k8s.containers" in event.categories and facts.get("pod"):
            keys = ("namespace", "pod", "container", "container_id")
            container = ContainerId(*(facts.get(it, "") for it in keys))
            container = machine.containers.setdefault(container, container)
            pod = machine.pods.setdefault((container.namespace, container.pod), PodCgroups())
            pod.uid = facts.get("pod_uid", "")
            machine.processes.mark(event.legacy_event.pid_override, time, container)
        elif len(path := self._paths.get(event.track_uuid, ())) == 4 and path[2].startswith("Pod "):
            node, name = path[1].removeprefix("Node "), path[2].removeprefix("Pod ")
            found = self.pod_events.setdefault(node, {}).setdefault(name, PodEvents())
            if "ip" in facts and len(self.addresses) < _MOST_TRACKS:
                found.address = facts["ip"]
                self.addresses[found.address] = (node, name)
            if path[3].startswith("Container ") and self._is_oom_kill(event):
                kill = (time, path[3].removeprefix("Container "))
                known = any(
                    its == kill[1] and abs(at - time) < _SAME_KILL for at, its in found.oom_kills
                )
                if not known and len(found.oom_kills) < _MOST_OOM_KILLS:
                    found.oom_kills.append(kill)

    def _is_oom_kill(self, event: TrackEvent) -> bool:
        """A container that is already terminated when its track begins was killed earlier."""
        name = text(event.name)
        if event.type == TrackEvent.TYPE_INSTANT:
            return name.endswith(_OOM_KILLED)
        before, self._states[event.track_uuid] = self._states.get(event.track_uuid, name), name
        return name.endswith(_OOM_KILLED) and before != name


def _times(snapshot: ClockSnapshot) -> dict[int, int]:
    return {it.clock_id: it.timestamp % (1 << 62) for it in snapshot.clocks}
