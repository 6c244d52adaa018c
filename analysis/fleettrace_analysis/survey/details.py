"""Reads the details of some machines: their processes, pods and counters."""

import sys
from collections import defaultdict
from collections.abc import Callable, Container

from google.protobuf.message import DecodeError

from fleettrace_analysis.survey._readings import Counter
from fleettrace_analysis.survey.cgroups import Cgroup
from fleettrace_analysis.survey.growth import Budget
from fleettrace_analysis.survey.machine import NEVER, Machine, PodCgroups
from fleettrace_analysis.survey.processes import ContainerId, text
from fleettrace_common.traces.messages import TracePacket, TrackEvent

PODS = "Pods on "
"""The start of the name of the track above a node's pods."""

_RATE = b"CPU (cores)"
"""This counter is stamped earlier than the others, and follows from `CPU time`."""
_MOST_TRACKS = 400_000
_MOST_CONTAINERS = 30_000
_MOST_EARLY_VALUES = 100_000
_RECORDS_A_CGROUP = 13


class Details:
    def __init__(
        self, machine_of: Callable[[int], Machine], ids: Container[int] | None, pod: str | None
    ) -> None:
        """With no `ids`, it reads those of every machine. `pod` has its use kept over time."""
        self.counters: dict[int, Counter | None] = {}
        """By the uuid of their track."""
        self.intervals = Budget()
        self._machine_of, self._ids, self._pod = machine_of, ids, pod
        self._paths: dict[int, tuple[str, ...]] = {}
        self._cgroups: dict[int, Cgroup] = {}
        self._early_values: defaultdict[int, list[tuple[int, float]]] = defaultdict(list)
        self._early_room = _MOST_EARLY_VALUES
        self._changed: set[int] = set()
        self._records: dict[int, int] = {}

    def wants(self, machine_id: int) -> bool:
        """The walk asks this before it hands over a machine's packets."""
        if is_wanted := self._ids is None or machine_id in self._ids:
            self._changed.add(machine_id)
        return is_wanted

    def count_records(self) -> int:
        """Return the size of all that it has read, in units of about 100 bytes."""
        self._records |= {it: self._machine_of(it).records for it in self._changed}
        self._changed.clear()
        tracks = len(self.counters) + 2 * len(self._paths) + _RECORDS_A_CGROUP * len(self._cgroups)
        return sum(self._records.values()) + tracks

    def finish(self) -> None:
        for cgroup in self._cgroups.values():
            cgroup.finish()

    def add_packet(self, serialized: bytes) -> None:
        try:
            packet = TracePacket.FromString(serialized)
        except DecodeError:
            return
        machine, time = self._machine_of(packet.machine_id), packet.timestamp % NEVER
        match packet.WhichOneof("data"):
            case "track_event" if "linux.blocked" in packet.track_event.categories:
                machine.add_blocked(packet.track_event.legacy_event.tid_override, time)
            case "track_event":
                _mark(machine, time, packet.track_event)
            case "sys_stats":
                machine.stats.add(time, packet.sys_stats)
                machine.cpus = max(machine.cpus, machine.stats.cpus)
            case "process_tree":
                machine.processes.add_tree(packet.process_tree)
            case "process_stats":
                machine.processes.add_stats(packet.process_stats)

    def add_early(self, track: int, time: int, value: float) -> None:
        """In a ring, a track's description may be overwritten, and come again only later."""
        if self._early_room and track not in self.counters:
            self._early_room -= 1
            self._early_values[track].append((time, value))

    def describe(self, machine_id: int, uuid: int, parent: int, name: bytes) -> None:
        """Take a track that is not a counter."""
        above, title = self._paths.get(parent, ()), text(name)
        is_of_pods = 0 < len(above) < 3 if parent else title.startswith(PODS)
        if is_of_pods and uuid not in self._paths and self._has_room(machine_id):
            self._paths[uuid] = (*above, title)

    def describe_counter(self, machine_id: int, uuid: int, parent: int, name: bytes) -> None:
        if uuid in self.counters or not self._has_room(machine_id):
            return
        if cgroup := self._cgroups.get(parent) or self._add_cgroup(machine_id, parent):
            counter = self.counters[uuid] = None if name == _RATE else Counter(cgroup, name)
            for time, value in self._early_values.pop(uuid, ()):
                self._early_room += 1
                if counter:
                    counter.add_early(time, value)

    def _has_room(self, machine_id: int) -> bool:
        if is_full := len(self._paths) + len(self.counters) >= _MOST_TRACKS:
            self._machine_of(machine_id).processes.overflowed = True
        return not is_full

    def _add_cgroup(self, machine_id: int, track: int) -> Cgroup | None:
        if len(path := self._paths.get(track, ())) < 2:
            return None
        namespace, _, name = path[1].partition("/")
        pod = _pod(self._machine_of(machine_id), namespace, name)
        cgroup = Cgroup(self.intervals, bool(self._early_values), path[1] == self._pod)
        if len(path) == 2:
            cgroup = pod.own = pod.own or cgroup
        else:
            pod.containers[track] = (sys.intern(path[2]), cgroup)
        self._cgroups[track] = cgroup
        return cgroup


def _pod(machine: Machine, namespace: str, name: str) -> PodCgroups:
    if (namespace, name) not in machine.pods:
        machine.pods[sys.intern(namespace), sys.intern(name)] = PodCgroups()
    return machine.pods[namespace, name]


def _mark(machine: Machine, time: int, event: TrackEvent) -> None:
    facts = {it.name: text(it.string_value) for it in event.debug_annotations}
    if not facts.get("pod"):
        return
    namespace, pod, name = (
        sys.intern(facts.get(it, "")) for it in ("namespace", "pod", "container")
    )
    container = ContainerId(namespace, pod, name, facts.get("container_id", ""))
    if container not in machine.containers and len(machine.containers) >= _MOST_CONTAINERS:
        machine.processes.overflowed = True
        return
    container = machine.containers.setdefault(container, container)
    _pod(machine, namespace, pod).uid = facts.get("pod_uid", "")
    machine.processes.mark(event.legacy_event.pid_override, time, container)
