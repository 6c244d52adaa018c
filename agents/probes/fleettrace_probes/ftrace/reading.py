"""Reading an instance's ring buffers into packets."""

from collections import deque
from collections.abc import Callable
from pathlib import Path

from fleettrace._sink import varint
from fleettrace_probes.ftrace import formats
from fleettrace_probes.ftrace._decoder import Decoder, Tasks
from fleettrace_probes.ftrace.programs import Programs
from fleettrace_probes.ftrace.tracefs import Instance

BATCH = 512 << 10


class Reader:
    def __init__(
        self, instance: Instance, programs: Programs, tasks: Tasks, strings: dict[int, bytes]
    ) -> None:
        page = formats.parse_fields(instance.read("events/header_page"))
        size = page["data"].offset + page["data"].size
        layout = (size, page["commit"].offset, page["data"].offset)
        self.decoder = Decoder(layout, programs, tasks, strings, _clock_offset())
        self.packets: deque[bytes] = deque()
        """Serialized TracePackets, for the caller to take."""
        self.overrun: set[int] = set()
        """CPUs on which the kernel has lost events, likewise."""
        self.before_decoding: Callable[[], None] | None = None
        self._instance = instance
        self._page_size = size
        self._ends: dict[int, int] = {}
        self._buffer = bytearray(BATCH)
        view = memoryview(self._buffer)
        self._pages = [view[start : start + size] for start in range(0, len(view), size)]

    def read(self, cpu: int) -> bool:
        """Turn one batch of pages into `packets`. True if the CPU may have more."""
        size = self._instance.read_pages(cpu, self._pages)
        if size and self.before_decoding:
            self.before_decoding()
        start = 0
        while start + self._page_size <= size:
            bundle, start, lost = self.decoder.decode(self._buffer, start, size)
            if lost:
                self.overrun.add(cpu)
            if bundle:
                # cpu, and previous_bundle_end_timestamp, by which Trace Processor knows from when
                # a ring that has wrapped still has every CPU.
                prefix = b"\x08%b\x50%b" % (varint(cpu), varint(self._ends.get(cpu, 0)))
                self._ends[cpu] = self.decoder.last_time
                length = varint(len(prefix) + len(bundle))
                self.packets.append(b"".join((b"\x0a", length, prefix, bundle)))
        return size == BATCH


def _clock_offset() -> int:
    """ftrace's clock ignores time namespaces, and every other clock of this process does not."""
    try:
        lines = Path("/proc/self/timens_offsets").read_text().splitlines()
    except OSError:
        return 0
    offsets = {name: int(whole) * 10**9 + int(part) for name, whole, part in map(str.split, lines)}
    return offsets.get("boottime", 0)
