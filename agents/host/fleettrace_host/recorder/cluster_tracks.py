"""The data source k8s.events, which writes the operator's timeline into the trace as tracks.

It belongs to an ordinary producer that runs inside the host.
"""

import asyncio
import itertools
import time
from collections import OrderedDict
from collections.abc import Iterator
from typing import ClassVar

from fleettrace.producer import DataSource, TraceWriter
from fleettrace_common.sources import timeline
from fleettrace_common.sources.timeline import Batch, Entry
from fleettrace_common.traces import ids
from fleettrace_common.traces.messages import TracePacket, TrackEvent
from fleettrace_host.machines import trace_clock

_ROOT = "Kubernetes"
_DESCRIPTION = (
    "Times are the API server's, to the second, and so only roughly aligned with the other tracks. "
    "A change that it gives no time for is placed where the operator saw it."
)
_LONGEST_SILENCE = 8.0
_MAX_REMEMBERED = 50_000
_SECOND = 10**9

_Path = tuple[str, ...]


class ClusterSource(DataSource):
    name = timeline.SOURCE
    running: ClassVar[set["ClusterSource"]] = set()

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        super().__init__(config, writer)
        self._began = trace_clock.now()
        self._to_boot_clock = self._began - time.time_ns()
        self._heard = time.monotonic()
        self._states: dict[_Path, tuple[Entry, int]] = {}
        """Each track's open slice, and when it began."""
        self._instants: OrderedDict[str, None] = OrderedDict()
        self._described: set[_Path] = set()
        self._taking = asyncio.Lock()
        self._must_repeat = asyncio.Event()
        self._reported: set[str] = set()

    @classmethod
    def pod_of(cls, uid: str) -> str:
        """Return the NAMESPACE/NAME of the pod with this uid, or "" if the timeline lacks it."""
        for entry, _ in (it for source in cls.running for it in source._states.values()):
            if entry.pod_uid == uid and (namespace := entry.details.get("namespace")):
                return f"{namespace}/{entry.track[1].removeprefix('Pod ')}"
        return ""

    async def start(self) -> None:
        self.running.add(self)

    async def record(self) -> None:
        """Only repeat the open slices. The operator's requests bring the changes to `take`."""
        while True:
            await self._must_repeat.wait()
            await asyncio.shield(self._repeat())  # A stop must not leave a slice half repeated.

    async def flush(self) -> None:
        await self._repeat()

    async def finish(self) -> None:
        self.running.discard(self)
        self._check_silence()
        async with self._taking:
            for path in list(self._states):
                await self._write(self._end(path, trace_clock.now()))

    def clear_incremental_state(self) -> None:
        self._must_repeat.set()

    async def take(self, batch: Batch) -> None:
        self._check_silence()
        if batch.trouble:
            self._report_once(batch.trouble)
        async with self._taking:
            for entry in batch.entries:
                await self._write(self._packets(entry))

    async def _repeat(self) -> None:
        """End each open slice and begin it again, since a ring drops the start of a long one.

        This waits for room, because the slices of a thousand pods fill the shared memory.
        """
        async with self._taking:
            if not self._must_repeat.is_set():
                return
            self._must_repeat.clear()
            self._described.clear()
            now = trace_clock.now()
            for path, (entry, _) in list(self._states.items()):
                again = itertools.chain(self._end(path, now), self._begin(path, entry, now))
                await self._write(again)

    def _check_silence(self) -> None:
        if time.monotonic() - self._heard > _LONGEST_SILENCE:
            self._report_once("the operator was away for a time, so changes may be missing or late")
        self._heard = time.monotonic()

    def _report_once(self, message: str) -> None:
        if message not in self._reported and len(self._reported) < 8:
            self._reported.add(message)
            self.report_incomplete(message)

    async def _write(self, packets: Iterator[TracePacket]) -> None:
        for packet in list(packets):
            await self.writer.send(packet.SerializeToString())

    def _packets(self, entry: Entry) -> Iterator[TracePacket]:
        path = (_ROOT, *entry.track)
        stated = int(entry.time.timestamp() * _SECOND) + self._to_boot_clock
        at = min(max(stated, self._began), trace_clock.now())
        if entry.id is not None:
            # A time that is cut to the second can seem to be just before the start.
            if stated > self._began - _SECOND and self._is_new(entry.id):
                yield from self._event(path, TrackEvent.TYPE_INSTANT, at, entry)
            return
        if path in self._states:
            current, since = self._states[path]
            if current.name == entry.name:
                return
            at = max(at, since)
            yield from self._end(path, at)
        if entry.name is not None and len(self._states) < _MAX_REMEMBERED:
            yield from self._begin(path, entry, at)
        elif entry.name is not None:
            self._report_once(f"only {_MAX_REMEMBERED} pods and containers are followed")

    def _is_new(self, instant_id: str) -> bool:
        if instant_id in self._instants:
            return False
        self._instants[instant_id] = None
        if len(self._instants) > _MAX_REMEMBERED:
            self._instants.popitem(last=False)
        return True

    def _begin(self, path: _Path, entry: Entry, at: int) -> Iterator[TracePacket]:
        self._states[path] = (entry, at)
        return self._event(path, TrackEvent.TYPE_SLICE_BEGIN, at, entry)

    def _end(self, path: _Path, at: int) -> Iterator[TracePacket]:
        del self._states[path]
        return self._event(path, TrackEvent.TYPE_SLICE_END, at, None)

    def _event(
        self, path: _Path, kind: TrackEvent.Type, at: int, entry: Entry | None
    ) -> Iterator[TracePacket]:
        if len(self._described) > _MAX_REMEMBERED:
            self._described.clear()
        for depth in range(1, len(path) + 1):
            if (part := path[:depth]) not in self._described:
                self._described.add(part)
                descriptor = {
                    "uuid": _uuid(part),
                    "parent_uuid": _uuid(part[:-1]) if depth > 1 else None,
                    "name": part[-1],
                    "description": _DESCRIPTION,
                    "child_ordering": "LEXICOGRAPHIC",
                }
                yield TracePacket(timestamp=at, track_descriptor=descriptor)
        event = TrackEvent(type=kind, track_uuid=_uuid(path))
        if entry:
            event.name = entry.name or ""
            event.categories.append(self.name)
            if entry.pod_uid:
                event.correlation_id_str = entry.pod_uid
            for key, value in entry.details.items():
                event.debug_annotations.add(name=key, string_value=value)
        yield TracePacket(timestamp=at, track_event=event)


def _uuid(path: _Path) -> int:
    return ids.stable(repr(path))
