"""Reads one process's details from /proc."""

import contextlib
import os
import re
import time
from dataclasses import dataclass
from typing import Self

from fleettrace_common.traces.messages import ProcessTree
from fleettrace_probes import sampling
from fleettrace_probes.counters import NS_PER_TICK

_LONGEST_COMMAND_LINE = 4096
_KERNEL_THREAD = 0x00200000
_MEMORY = {
    b"VmSize": "vm_size_kb",
    b"VmRSS": "vm_rss_kb",
    b"RssAnon": "rss_anon_kb",
    b"RssFile": "rss_file_kb",
    b"RssShmem": "rss_shmem_kb",
    b"VmSwap": "vm_swap_kb",
    b"VmLck": "vm_locked_kb",
    b"VmHWM": "vm_hwm_kb",
}
_MEMORY_LINE = re.compile(rb"\n(%b):\s*(\d+)" % b"|".join(_MEMORY))


def numbered(directory: str) -> list[int]:
    try:
        return [int(name) for name in os.listdir(directory) if name.isdigit()]  # noqa: PTH208
    except OSError:
        return []


def cpu_time(pid: int) -> int | None:
    """Return the nanoseconds that a process has run, for far less than a file in /proc costs."""
    try:
        # This is the id that clock_getcpuclockid(3) returns. Anyone may read that clock.
        return time.clock_gettime_ns(~pid << 3 | 2)
    except OSError:
        return None


def network_of(tid: int) -> int:
    """Return an id of a task's network namespace, or 0 if it has exited.

    Unlike /proc/PID/ns/net, this needs no right to trace the process.
    """
    with contextlib.suppress(OSError):
        return os.stat(f"/proc/{tid}/net/netstat").st_ino  # noqa: PTH116
    return 0


def _text(raw: bytes) -> str:
    return raw.decode(errors="replace")


def _field(status: bytes, key: bytes) -> list[bytes]:
    """Return the words on a line of a status file, other than its first line."""
    start = status.find(key)
    return status[start + len(key) : status.find(b"\n", start + 1)].split() if start >= 0 else []


def _inner_ids(status: bytes) -> list[int]:
    """Return a task's ids in nested PID namespaces, outermost first, without its id in ours."""
    return [int(it) for it in _field(status, b"\nNSpid:")[1:]]


def name_in(status: bytes) -> bytes:
    """Return the task's name from its status file, which escapes newlines and backslashes."""
    name = status[len(b"Name:\t") : status.find(b"\n")]
    return b"\\".join(part.replace(b"\\n", b"\n") for part in name.split(b"\\\\"))


def memory_in(status: bytes) -> dict[str, int]:
    """Return the memory counters of a status file, keyed as in ProcessStats.Process."""
    return {_MEMORY[key]: int(value) for key, value in _MEMORY_LINE.findall(status)}


def pid_of(tid: int) -> int:
    """Return the id of a thread's process, or 0 if it has exited."""
    found = thread(tid, sampling.read(f"/proc/{tid}/status"), names=False)
    return found.tgid if found else 0


def thread(tid: int, status: bytes, *, names: bool) -> ProcessTree.Thread | None:
    """Describe the thread that has this status file, or return None if it has exited."""
    # A thread that is just exiting has a status file in which its ids are 0.
    if not (status and (tgid := int(_field(status, b"\nTgid:")[0]))):
        return None
    return ProcessTree.Thread(
        tid=tid,
        tgid=tgid,
        name=_text(name_in(status)) if names else None,
        nstid=_inner_ids(status),
    )


@dataclass
class Process:
    pid: int
    directory: str
    name: bytes
    stat: list[bytes]
    """The fields of /proc/PID/stat, starting with the third (the state)."""

    @classmethod
    def read(cls, pid: int, proc: str = "/proc") -> Self | None:
        """Read the process from /proc, or return None if it has exited."""
        directory = f"{proc}/{pid}"
        # The name can hold anything, brackets and spaces included.
        head, found, tail = sampling.read_short(f"{directory}/stat").rpartition(b") ")
        return cls(pid, directory, head.partition(b"(")[2], tail.split()) if found else None

    @property
    def identity(self) -> tuple[bytes, bytes]:
        """A value that changes when the pid is reused, or the process runs another program."""
        # A kernel worker renames itself after each piece of work.
        return self.stat[19], b"" if self.is_kernel_thread else self.name

    @property
    def started_by(self) -> int:
        """The process's start time on the boot clock, rounded up to the next clock tick."""
        return (int(self.stat[19]) + 1) * NS_PER_TICK

    @property
    def is_kernel_thread(self) -> bool:
        return bool(int(self.stat[6]) & _KERNEL_THREAD)

    @property
    def is_blocked(self) -> bool:
        """Whether its main thread is in uninterruptible sleep."""
        return self.stat[0] == b"D"

    @property
    def parent(self) -> int:
        return int(self.stat[1])

    @property
    def thread_count(self) -> int:
        return int(self.stat[17])

    @property
    def runtimes(self) -> dict[str, int]:
        return {
            "runtime_user_mode": int(self.stat[11]) * NS_PER_TICK,
            "runtime_kernel_mode": int(self.stat[12]) * NS_PER_TICK,
        }

    def describe(self, *, arguments: bool, age: bool) -> ProcessTree.Process:
        status = sampling.read(f"{self.directory}/status")
        described = ProcessTree.Process(
            pid=self.pid,
            ppid=self.parent,
            nspid=_inner_ids(status),
            is_kthread=self.is_kernel_thread,
            process_start_from_boot=int(self.stat[19]) * NS_PER_TICK if age else None,
        )
        if uids := _field(status, b"\nUid:"):
            uid = int(uids[0])
            described.uid = uid - (1 << 32) if uid >> 31 else uid
        line = sampling.read(f"{self.directory}/cmdline", _LONGEST_COMMAND_LINE).rstrip(b"\0")
        words = line.split(b"\0")
        if (len(words) == 1 or not arguments) and self._is_path_with_spaces(words[0]):
            # Trace Processor cuts a command line at its first space unless it has a second word.
            words = [words[0] if arguments else self.name, b""]
        elif not arguments:
            # A process can rewrite its title, and then its first word holds the arguments too.
            words = words[0].split()[:1]
        if any(words):
            described.cmdline.extend(map(_text, words))
        else:
            described.cmdline.append(_text(self.name))
            described.cmdline_is_comm = True
        return described

    def _is_path_with_spaces(self, program: bytes) -> bool:
        """Whether cutting `program` at its first space would lose the name of the program."""
        if not program.startswith((b"/", b".")):
            return False
        whole, cut = (it.rpartition(b"/")[2] for it in (program, program.split()[0]))
        return whole.startswith(self.name) and not cut.startswith(self.name)
