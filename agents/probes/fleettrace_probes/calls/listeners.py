"""Reads from /proc which ports listen in a network namespace, and whether their queues overflow."""

import re
import time
from collections.abc import Iterable, Iterator

from fleettrace_probes import processes, sampling

_FIRST_EPHEMERAL = 32768
_LISTENING = re.compile(rb"^ *\d+: \w+:(\w{4}) \w+:\w{4} 0A ", re.MULTILINE)
_ENOUGH = 32 << 10
"""The kernel lists the listeners first, and then up to hundreds of thousands of connections."""
_PORTS_LAST = 10.0
_MOST_NAMESPACES = 512


class Listeners:
    def __init__(self) -> None:
        self._ports: dict[int, tuple[float, frozenset[int]]] = {}
        """By the namespace, when they were read."""
        self._overflows: dict[int, tuple[int, int | None]] = {}
        """By the namespace, a thread that serves there and the last count."""

    def is_server(self, tid: int, own_port: int, other_port: int) -> bool:
        """Say which end this thread has of a connection that was opened before the recording."""
        if own_port < _FIRST_EPHEMERAL <= other_port:
            return True
        if not (namespace := processes.network_of(tid)):
            return own_port < other_port
        read_at, ports = self._ports.get(namespace, (-_PORTS_LAST, frozenset()))
        if time.monotonic() - read_at >= _PORTS_LAST:
            tables = (sampling.read(f"/proc/{tid}/net/{it}", _ENOUGH) for it in ("tcp", "tcp6"))
            ports = frozenset(int(it, 16) for it in _LISTENING.findall(b"".join(tables)))
            if len(self._ports) >= _MOST_NAMESPACES:
                self._ports.clear()
            self._ports[namespace] = time.monotonic(), ports
        return own_port in ports

    def overflows(self, servers: Iterable[int]) -> Iterator[tuple[int, int]]:
        """Yield a thread of each namespace whose queues have overflowed, and how often.

        `servers` are threads that have served meanwhile. Earlier ones are remembered.
        """
        for tid in servers:
            namespace = processes.network_of(tid)
            if namespace in self._overflows or len(self._overflows) < _MOST_NAMESPACES:
                self._overflows[namespace] = tid, self._overflows.get(namespace, (0, None))[1]
        for namespace, (tid, before) in list(self._overflows.items()):
            if (count := _overflows(tid)) is None or processes.network_of(tid) != namespace:
                del self._overflows[namespace]
                continue
            self._overflows[namespace] = tid, count
            if before is not None and count > before:
                yield tid, count - before


def _overflows(tid: int) -> int | None:
    names, values, *_ = *sampling.read(f"/proc/{tid}/net/netstat").split(b"\n", 2), b"", b""
    count = dict(zip(names.split(), values.split(), strict=False)).get(b"ListenOverflows")
    return None if count is None else int(count)
