"""Writes containers into the trace as track events.

Counters are grouped by node, pod and container, and each process is marked with its container.
docs/reference/tracks.md relies on these names. A crowded node writes thousands of values
a second, so each packet is joined from parts that were serialized once.
"""

import struct
from collections.abc import Callable, Iterator

from fleettrace_common.protobuf._sink import varint
from fleettrace_common.traces import ids
from fleettrace_common.traces.messages import TracePacket, TrackEvent
from fleettrace_probes import sampling
from fleettrace_probes.containers.cgroups import Group
from fleettrace_probes.containers.names import Name

_COUNTERS = {
    "cpu": ("CPU (cores)", "UNIT_UNSPECIFIED"),
    "cpu_time": ("CPU time", "UNIT_TIME_NS"),
    "cpu_limit": ("CPU limit (cores)", "UNIT_UNSPECIFIED"),
    "quota": ("CPU quota", "UNIT_TIME_NS"),
    "quota_period": ("CPU quota period", "UNIT_TIME_NS"),
    "periods": ("CPU periods", "UNIT_COUNT"),
    "throttled_periods": ("Throttled periods", "UNIT_COUNT"),
    "throttled_time": ("Throttled time", "UNIT_TIME_NS"),
    "memory": ("Memory", "UNIT_SIZE_BYTES"),
    "memory_limit": ("Memory limit", "UNIT_SIZE_BYTES"),
    "refaults": ("Refaulted pages", "UNIT_COUNT"),
    "oom_kills": ("OOM kills", "UNIT_COUNT"),
    "cpu_pressure": ("CPU pressure", "UNIT_TIME_NS"),
    "memory_pressure": ("Memory pressure", "UNIT_TIME_NS"),
    "io_pressure": ("I/O pressure", "UNIT_TIME_NS"),
}
_DOUBLE = struct.Struct("<d")
_PROCESS_DESCRIPTOR = TracePacket.PROCESS_DESCRIPTOR_FIELD_NUMBER
_TRACK_EVENT = TracePacket.TRACK_EVENT_FIELD_NUMBER
_LEGACY = TrackEvent.LEGACY_EVENT_FIELD_NUMBER
_INSTANT = TrackEvent.LegacyEvent(
    phase=ord("i"), instant_event_scope="SCOPE_PROCESS"
).SerializeToString()
# These are the tags of fields. A message whose only field is 0 ends with the one byte of that 0.
_PID = TracePacket(process_descriptor={"pid": 0}).process_descriptor.SerializeToString()[:-1]
_PID_OVERRIDE = TrackEvent.LegacyEvent(pid_override=0).SerializeToString()[:-1]
_TID_OVERRIDE = TrackEvent.LegacyEvent(tid_override=0).SerializeToString()[:-1]


class Tracks:
    """The tracks of one container, or of a pod's own cgroup."""

    def __init__(self, node: str, group: Group, name: Name) -> None:
        self.name = name
        self._node = node
        self._key = group.container_id or group.pod_uid
        self._path = [(f"Pods on {node}", "node"), (f"{name.namespace}/{name.pod}", group.pod_uid)]
        if group.container_id:
            self._path.append((name.container, group.container_id))
        self._counters: dict[str, tuple[bytes, bytes]] = {}
        """For each kind: its descriptor, and its event without the value's eight bytes."""
        self._described: set[str] = set()
        facts = {"node": node, **name._asdict(), "container_id": group.container_id}
        facts["pod_uid"] = group.pod_uid
        self._mark = TrackEvent(
            categories=["k8s.containers"],
            name=name.container,
            debug_annotations=[{"name": key, "string_value": it} for key, it in facts.items()],
        ).SerializeToString()
        # The Perfetto UI shows a process's labels under its name.
        labelled = TracePacket(process_descriptor={"process_labels": [self._path[1][0]]})
        self._label = labelled.process_descriptor.SerializeToString()

    def forget(self) -> None:
        """Forget which tracks are described, so each is described again before its next use."""
        self._described.clear()

    def counter(self, time: int, kind: str, value: float) -> Iterator[bytes]:
        stamp = sampling.stamp(time)
        descriptor, event = self._counters.get(kind) or self._add_counter(kind)
        if not self._described:
            parent = None
            for label, key in self._path:
                uuid = self._uuid(key)
                yield stamp + _descriptor(
                    uuid=uuid, name=label, parent_uuid=parent, child_ordering="LEXICOGRAPHIC"
                )
                parent = uuid
        if kind not in self._described:
            self._described.add(kind)
            yield stamp + descriptor
        yield stamp + event + _DOUBLE.pack(value)

    def membership(self, time: int, pid: int) -> Iterator[bytes]:
        """Yield the two packets that mark a process with its pod and container.

        Both use Perfetto's legacy fields, which identify a process by its pid. A process track
        would also work, but if the app has written its own, Trace Processor takes the second for a
        reused pid.
        """
        stamp, number = sampling.stamp(time), varint(pid)
        yield stamp + sampling.nested(_PROCESS_DESCRIPTOR, b"%b%b%b" % (_PID, number, self._label))
        legacy = b"".join((_INSTANT, _PID_OVERRIDE, number, _TID_OVERRIDE, number))
        yield stamp + sampling.nested(_TRACK_EVENT, self._mark + sampling.nested(_LEGACY, legacy))

    def _add_counter(self, kind: str) -> tuple[bytes, bytes]:
        title, unit = _COUNTERS[kind]
        uuid, parent = self._uuid(self._key, kind), self._uuid(self._key)
        descriptor = _descriptor(uuid=uuid, name=title, parent_uuid=parent, counter={"unit": unit})
        # The value has the highest field number, and so it is serialized last.
        event = TrackEvent(type=TrackEvent.TYPE_COUNTER, track_uuid=uuid, double_counter_value=0)
        serialized = TracePacket(track_event=event).SerializeToString()
        self._counters[kind] = descriptor, serialized[: -_DOUBLE.size]
        return self._counters[kind]

    def _uuid(self, *key: object) -> int:
        return ids.stable(repr((self._node, key)))


class _Hidden(Tracks):
    """Those of another namespace. Its CPU time still counts as a known pod's."""

    def counter(self, time: int, kind: str, value: float) -> Iterator[bytes]:
        return iter(())

    def membership(self, time: int, pid: int) -> Iterator[bytes]:
        return iter(())


TracksOf = Callable[[Group, Name], Tracks]


def of(node: str, only_namespace: str | None, group: Group, name: Name) -> Tracks:
    return (Tracks if only_namespace in (None, name.namespace) else _Hidden)(node, group, name)


def _descriptor(**fields: object) -> bytes:
    serialized: bytes = TracePacket(track_descriptor=fields).SerializeToString()
    return serialized
