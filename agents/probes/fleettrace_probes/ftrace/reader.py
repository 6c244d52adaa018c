"""Reads a tracefs instance's ring buffers, and turns their pages into trace packets."""

from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path

from fleettrace_common.protobuf._sink import varint
from fleettrace_common.traces.messages import FtraceEvent, TracePacket
from fleettrace_probes.ftrace import formats
from fleettrace_probes.ftrace._decoder import Decoder, Tasks
from fleettrace_probes.ftrace.programs import Programs
from fleettrace_probes.ftrace.symbols import Symbols
from fleettrace_probes.ftrace.tracefs import Instance

BATCH = 512 << 10


class Pages:
    """A buffer for one batch of an instance's pages."""

    def __init__(self, instance: Instance) -> None:
        page = formats.parse_fields(instance.read("events/header_page"))
        self.size = size = page["data"].offset + page["data"].size
        self.layout = (size, page["commit"].offset, page["data"].offset)
        self.buffer = bytearray(BATCH)
        view = memoryview(self.buffer)
        self._views = [view[start : start + size] for start in range(0, len(view), size)]
        self._instance = instance

    def read(self, cpu: int) -> int:
        """Fill the buffer as far as the CPU has pages, and return that size."""
        return self._instance.read_pages(cpu, self._views)


class Reader:
    def __init__(
        self,
        instance: Instance,
        programs: Programs,
        tasks: Tasks,
        strings: dict[int, bytes],
        symbols: Symbols | None = None,
    ) -> None:
        self.pages = Pages(instance)
        find_symbol = symbols.find if symbols else None
        layout = self.pages.layout
        self.decoder = Decoder(layout, programs, tasks, strings, clock_offset(), find_symbol)
        self.packets: deque[bytes] = deque()
        """The serialized TracePackets that were read. The caller removes them."""
        self.overrun: set[int] = set()
        """The CPUs on which the kernel has lost events. The caller removes them."""
        self.before_decoding: Callable[[int], None] | None = None
        """It gets the number of bytes that were read into `pages`."""
        self._ends: dict[int, int] = {}

    def read(self, cpu: int) -> bool:
        """Decode one batch of pages into `packets`. Returns True if the CPU may have more."""
        size = self.pages.read(cpu)
        if size and self.before_decoding:
            self.before_decoding(size)
        start = 0
        while start + self.pages.size <= size:
            bundle, start, lost = self.decoder.decode(self.pages.buffer, start, size)
            if lost:
                self.overrun.add(cpu)
            if bundle:
                prefix = b"\x08%b" % varint(cpu)
                # previous_bundle_end_timestamp tells from when a wrapped ring has every CPU's data.
                # A first bundle has none. Its 0 would mean this node's boot, and Trace Processor
                # v52 would drop the events that other nodes recorded before that.
                if end := self._ends.get(cpu):
                    prefix += b"\x50%b" % varint(end)
                self._ends[cpu] = self.decoder.last_time
                length = varint(len(prefix) + len(bundle))
                self.packets.append(b"".join((b"\x0a", length, prefix, bundle, self._names())))
        return size == BATCH

    def _names(self) -> bytes:
        """Return the packet's fields that name the functions in the last bundle.

        Each packet has all the names that it needs, since a ring may drop any earlier one.
        """
        if not self.decoder.symbols:
            return b""
        packet = TracePacket(sequence_flags=TracePacket.SEQ_INCREMENTAL_STATE_CLEARED)
        for number, name in dict(self.decoder.symbols.values()).items():
            if number:
                packet.interned_data.kernel_symbols.add(iid=number, str=name)
        return packet.SerializeToString()


class SideReader:
    """Reads a small instance whose events are for the probes themselves, with the kernel's ids."""

    def __init__(
        self, instance: Instance, events: Iterable[formats.EventName], buffer_kb: int
    ) -> None:
        """The caller enables the events."""
        described = [
            formats.parse_format(it, instance.read(f"events/{it}/format")) for it in events
        ]
        programs = Programs(described, compact=False, generic=False)
        self._instance, self._tasks = instance, Tasks()
        self._reader = Reader(instance, programs, self._tasks, {})
        self._most_reads = 2 + (buffer_kb << 10) // BATCH
        instance.write("buffer_size_kb", str(buffer_kb))
        instance.write("tracing_on", "1")

    def events(self) -> list[FtraceEvent]:
        """Return the new events of all CPUs, in order of time."""
        for cpu in self._instance.pipes:
            for _ in range(self._most_reads):
                if not self._reader.read(cpu):
                    break
        packets = map(TracePacket.FromString, self._reader.packets)
        events = [event for packet in packets for event in packet.ftrace_events.event]
        self._reader.packets.clear()
        self._tasks.newly_seen.clear()
        return sorted(events, key=lambda event: event.timestamp)

    def take_overruns(self) -> bool:
        """Return whether the kernel has lost events since the last call."""
        had_any = bool(self._reader.overrun)
        self._reader.overrun.clear()
        return had_any


def clock_offset() -> int:
    """Return the time namespace's boot clock offset, which ftrace's timestamps do not include."""
    try:
        lines = Path("/proc/self/timens_offsets").read_text().splitlines()
    except OSError:
        return 0
    offsets = {name: int(whole) * 10**9 + int(part) for name, whole, part in map(str.split, lines)}
    return offsets.get("boottime", 0)
