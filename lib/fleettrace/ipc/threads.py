"""A peer's thread ids as this process sees them, where the peer is in a container."""

import contextlib
import itertools
import re
from pathlib import Path

_MOST_THREADS = 10_000


def outer_ids(pid: int) -> dict[int, int]:
    """By the ids that the threads have in their own PID namespace."""
    found = {}
    with contextlib.suppress(OSError):
        for task in itertools.islice(Path(f"/proc/{pid}/task").iterdir(), _MOST_THREADS):
            with contextlib.suppress(OSError):
                if ids := re.search(
                    rb"^NSpid:.*\b(\d+)$", (task / "status").read_bytes(), re.MULTILINE
                ):
                    found[int(ids[1])] = int(task.name)
    return found
