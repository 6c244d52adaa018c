"""Containers as track events: counters under node, pod and container, and a mark on each process.

docs/queries.md relies on these names.
"""

from collections.abc import Iterator

from fleettrace import ids
from fleettrace.messages import TracePacket, TrackEvent
from fleettrace_probes import sampling
from fleettrace_probes.containers.cgroups import Group
from fleettrace_probes.containers.names import Name

_COUNTERS = {
    "cpu": ("CPU (cores)", "UNIT_UNSPECIFIED"),
    "cpu_time": ("CPU time", "UNIT_TIME_NS"),
    "periods": ("CPU periods", "UNIT_COUNT"),
    "throttled_periods": ("Throttled periods", "UNIT_COUNT"),
    "throttled_time": ("Throttled time", "UNIT_TIME_NS"),
    "memory": ("Memory", "UNIT_SIZE_BYTES"),
    "oom_kills": ("OOM kills", "UNIT_COUNT"),
    "cpu_pressure": ("CPU pressure", "UNIT_TIME_NS"),
    "memory_pressure": ("Memory pressure", "UNIT_TIME_NS"),
    "io_pressure": ("I/O pressure", "UNIT_TIME_NS"),
}


class Tracks:
    def __init__(self, node: str) -> None:
        self._node = node
        self._described: set[int] = set()

    def forget(self) -> None:
        """Each track will be described again before its next use."""
        self._described.clear()

    def counter(self, group: Group, name: Name, kind: str, value: float) -> Iterator[TracePacket]:
        title, unit = _COUNTERS[kind]
        parent = None
        path = [
            (f"Pods on {self._node}", "node"),
            (f"{name.namespace}/{name.pod}", group.pod_uid),
            (name.container, group.container_id),
        ]
        for label, key in path:
            uuid = self._uuid(key)
            yield from self._describe(
                uuid, name=label, parent_uuid=parent, child_ordering="LEXICOGRAPHIC"
            )
            parent = uuid
        uuid = self._uuid(group.container_id, kind)
        yield from self._describe(uuid, name=title, parent_uuid=parent, counter={"unit": unit})
        packet = sampling.packet()
        packet.track_event.CopyFrom(
            TrackEvent(type=TrackEvent.TYPE_COUNTER, track_uuid=uuid, double_counter_value=value)
        )
        yield packet

    def membership(self, pid: int, group: Group, name: Name) -> Iterator[TracePacket]:
        """Both packets are of the older kind that names a process by its pid. A process track
        would do, but Trace Processor takes a second one, beside an app's own, for a reused pid."""
        packet = sampling.packet()
        # The Perfetto UI shows a process's labels under its name.
        packet.process_descriptor.pid = pid
        packet.process_descriptor.process_labels.append(f"{name.namespace}/{name.pod}")
        yield packet
        legacy = TrackEvent.LegacyEvent(
            phase=ord("i"), instant_event_scope="SCOPE_PROCESS", pid_override=pid, tid_override=pid
        )
        facts = {"node": self._node, **name._asdict(), "container_id": group.container_id}
        packet = sampling.packet()
        packet.track_event.CopyFrom(
            TrackEvent(
                legacy_event=legacy,
                categories=["k8s.containers"],
                name=name.container,
                debug_annotations=[{"name": key, "string_value": it} for key, it in facts.items()],
            )
        )
        yield packet

    def _uuid(self, *key: object) -> int:
        return ids.stable(repr((self._node, key)))

    def _describe(self, uuid: int, **fields: object) -> Iterator[TracePacket]:
        if uuid not in self._described:
            self._described.add(uuid)
            packet = sampling.packet()
            packet.MergeFrom(TracePacket(track_descriptor={"uuid": uuid, **fields}))
            yield packet
