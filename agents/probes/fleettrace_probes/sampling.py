"""What the probes share: timestamped packets, small files, and a steady beat."""

import asyncio
import os
from collections.abc import AsyncIterator

from fleettrace import clocks
from fleettrace.messages import TracePacket

_SHORTEST_PERIOD_MS = 10
_READ_SIZE = 64 << 10


def packet(time: int = 0) -> TracePacket:
    """Trace Processor v52 aligns a remote packet only if it names its clock."""
    return TracePacket(timestamp=time or clocks.now(), timestamp_clock_id=clocks.BOOTTIME)


def read(path: str, limit: int = 4 << 20) -> bytes:
    """The start of a file in /proc or /sys. Empty if it is gone or forbidden, as many will be."""
    try:
        fd = os.open(path, os.O_RDONLY | os.O_CLOEXEC)
    except OSError:
        return b""
    content = b""
    try:
        while len(content) < limit and (part := os.read(fd, min(limit - len(content), _READ_SIZE))):
            content += part
    except OSError:
        return b""
    finally:
        os.close(fd)
    return content


async def beats(period_ms: int, shortest_ms: int = _SHORTEST_PERIOD_MS) -> AsyncIterator[None]:
    """Once now, and then once a period. A missed beat is skipped, not made up for."""
    period = max(period_ms, shortest_ms) / 1000
    loop = asyncio.get_running_loop()
    origin = loop.time()
    beat = 0
    while True:
        yield
        beat = max(beat + 1, int((loop.time() - origin) / period) + 1)
        await asyncio.sleep(origin + beat * period - loop.time())
