"""The tracepoints that show calls, in a tracefs instance of their own."""

import contextlib
import enum
import os
from pathlib import Path
from typing import NamedTuple

from fleettrace_probes.calls._events import Events
from fleettrace_probes.ftrace import formats, pid_namespace, reader, tracefs
from fleettrace_probes.scope.census import Census

_BUFFER_KB = 4096
_ALL_BUFFERS_KB = 128 << 10
_SIZES = {
    "socket": 8,
    "cookie": 8,
    "length": 2,
    "local": 16,
    "remote": 4,
    "local_port": 2,
    "remote_port": 2,
    "old_state": 1,
    "new_state": 1,
}
"""The least size of each field of the decoder's Layout."""
_ENDS = {"local": "saddr_v6", "remote": "daddr_v6", "local_port": "sport", "remote_port": "dport"}
_SERVER = {"remote": "dst", "remote_port": "dport"}


class Kind(enum.IntEnum):
    """As in _events.pxd."""

    ARRIVAL = 0
    """With no data, the decoder makes a FULL_WINDOW of it: the peer had no room for any."""
    READ = 1
    SEND = 2
    STATE = 3
    RETRANSMIT = 4
    LOOKUP = 5
    LOOKUP6 = 6
    FILE_LOCK = 7
    USES_FILE = 8
    WRITES_FILE = 9


class Tracepoint(NamedTuple):
    kind: Kind
    name: str
    fields: dict[str, str]
    """The kernel's names of those that the decoder reads."""
    filter: str = ""
    shows: str = ""
    """What is missed without it. If this is empty, there are no calls without it."""


def _system_call(kind: Kind, name: str, file: str = "fd") -> Tracepoint:
    return Tracepoint(kind, f"syscalls/sys_enter_{name}", {"cookie": file}, f"{file} > 2")


_ARRIVAL = _ENDS | {"local": "saddr", "remote": "daddr", "length": "data_len"}
_READ = _ENDS | {"socket": "skaddr", "cookie": "sock_cookie"}
_STATE = _ENDS | {"socket": "skaddr", "old_state": "oldstate", "new_state": "newstate"}
_DEFERRED = "ret == 1"

TRACEPOINTS = (
    Tracepoint(
        Kind.ARRIVAL,
        "tcp/tcp_probe",
        _ARRIVAL | {"cookie": "sock_cookie"},
        "data_len > 0 || snd_wnd == 0",
    ),
    Tracepoint(Kind.READ, "tcp/tcp_rcv_space_adjust", _READ),
    Tracepoint(Kind.STATE, "sock/inet_sock_set_state", _STATE, "protocol == 6"),
    Tracepoint(Kind.RETRANSMIT, "tcp/tcp_retransmit_skb", {"socket": "skaddr"}, "", "lost packets"),
    Tracepoint(Kind.LOOKUP, "fib/fib_table_lookup", _SERVER, "dport == 53", "DNS queries"),
    Tracepoint(
        Kind.LOOKUP6, "fib6/fib6_table_lookup", _SERVER, "dport == 53", "DNS queries over IPv6"
    ),
    Tracepoint(Kind.FILE_LOCK, "filelock/flock_lock_inode", {}, _DEFERRED, "waits in flock"),
    Tracepoint(Kind.FILE_LOCK, "filelock/posix_lock_inode", {}, _DEFERRED, "waits in lockf"),
)
SENDS = Tracepoint(Kind.SEND, "sock/sock_send_length", {"socket": "sk"}, "ret > 0 && protocol == 6")
"""Linux has it from 6.3 on. Without it, the sends are found among these system calls."""
SYSTEM_CALLS = (
    *(
        _system_call(Kind.USES_FILE, it)
        for it in ("read", "recvfrom", "readv", "recvmsg", "connect")
    ),
    *(_system_call(Kind.WRITES_FILE, it) for it in ("write", "sendto", "writev", "sendmsg")),
    _system_call(Kind.WRITES_FILE, "sendfile64", "out_fd"),
)


class Setup(contextlib.ExitStack):
    """Creating, switching and closing it block, so use a thread."""

    def __init__(self, only_namespace: str | None = None, host_root: Path = Path("/")) -> None:
        super().__init__()
        self._layouts: dict[str, dict[str, int]] = {}
        try:
            self.instance = self.enter_context(contextlib.closing(tracefs.Instance()))
            self.has_sends = self._prepare(SENDS)
            others = (*TRACEPOINTS, *(() if self.has_sends else SYSTEM_CALLS))
            self.missing = [it for it in others if not self._prepare(it)]
            with contextlib.suppress(FileNotFoundError):  # Or a write's event has some of its data.
                self.instance.write("syscall_user_buf_size", "0")
            size = min(_BUFFER_KB, _ALL_BUFFERS_KB // (os.cpu_count() or 1))
            self.instance.write("buffer_size_kb", str(size))
            self.buffer_size = size << 10
            self.local_ids = None
            if pid_namespace.is_nested():
                second = self.enter_context(contextlib.closing(tracefs.Instance()))
                self.local_ids = pid_namespace.LocalIds(second)
            self.census = None
            if only_namespace:
                forks = self.enter_context(contextlib.closing(tracefs.Instance()))
                self.census = Census(only_namespace, host_root, forks, self.local_ids)
            self.pages = reader.Pages(self.instance)
            self.events = Events(
                self.pages.layout,
                list(self._layouts.values()),
                max(self.instance.pipes) + 1,
                reader.clock_offset(),
                self.local_ids.table if self.local_ids else None,
                self.census,
            )
        except BaseException:
            self.close()
            raise

    def switch(self, *, on: bool) -> None:
        """An event costs the apps nearly as much while only `tracing_on` is off."""
        self.instance.write("tracing_on", "0")
        for name in self._layouts:
            self.instance.write(f"events/{name}/enable", str(int(on)))
        self.instance.write("tracing_on", str(int(on)))

    def _prepare(self, it: Tracepoint) -> bool:
        """Returns whether the kernel has it."""
        try:
            text = self.instance.read(f"events/{it.name}/format")
            described = formats.parse_format(formats.EventName(*it.name.split("/")), text)
            fields = {ours: described.fields[theirs] for ours, theirs in it.fields.items()}
            if it.filter:
                self.instance.write(f"events/{it.name}/filter", it.filter)
        except (FileNotFoundError, KeyError):
            return False
        if any(field.size < _SIZES[name] for name, field in fields.items()):  # A 32-bit kernel.
            return False
        extent = max((field.offset + field.size for field in fields.values()), default=0)
        offsets = dict.fromkeys(_SIZES, 0) | {name: field.offset for name, field in fields.items()}
        self._layouts[it.name] = offsets | {"id": described.id, "kind": it.kind, "extent": extent}
        return True
