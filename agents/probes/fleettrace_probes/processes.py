"""What /proc says of one process."""

import os
from dataclasses import dataclass
from typing import Any, Self

from fleettrace.messages import ProcessTree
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


def numbered(directory: str) -> list[int]:
    try:
        return [int(name) for name in os.listdir(directory) if name.isdigit()]  # noqa: PTH208
    except OSError:
        return []


def _text(raw: bytes) -> str:
    return raw.decode(errors="replace")


def _status(directory: str) -> dict[bytes, bytes]:
    lines = sampling.read(f"{directory}/status").split(b"\n")
    return {key: value for key, _, value in (line.partition(b":\t") for line in lines) if value}


def _inner_ids(status: dict[bytes, bytes]) -> list[int]:
    """The ids in nested PID namespaces, outermost first, without the one that we see."""
    return [int(it) for it in status.get(b"NSpid", b"").split()[1:]]


def thread(directory: str, *, names: bool) -> ProcessTree.Thread | None:
    """None if it has gone."""
    if not (status := _status(directory)):
        return None
    return ProcessTree.Thread(
        tid=int(status[b"Pid"]),
        tgid=int(status[b"Tgid"]),
        name=_text(status.get(b"Name", b"")) if names else None,
        nstid=_inner_ids(status),
    )


@dataclass
class Process:
    pid: int
    directory: str
    name: bytes
    stat: list[bytes]
    """The fields of /proc/PID/stat from the third, the state, on."""

    @classmethod
    def read(cls, pid: int, proc: str = "/proc") -> Self | None:
        """None if it has gone."""
        directory = f"{proc}/{pid}"
        # The name can hold anything, brackets and spaces included.
        head, found, tail = sampling.read(f"{directory}/stat").rpartition(b") ")
        return cls(pid, directory, head.partition(b"(")[2], tail.split()) if found else None

    @property
    def identity(self) -> tuple[bytes, bytes]:
        """Changes when the pid is reused, or the process becomes another program."""
        # A kernel worker renames itself after each piece of work.
        return self.stat[19], b"" if self.is_kernel_thread else self.name

    @property
    def started_by(self) -> int:
        """On the boot clock, rounded up to the next tick."""
        return (int(self.stat[19]) + 1) * NS_PER_TICK

    @property
    def is_kernel_thread(self) -> bool:
        return bool(int(self.stat[6]) & _KERNEL_THREAD)

    def describe(self, *, arguments: bool, age: bool) -> ProcessTree.Process:
        status = _status(self.directory)
        described = ProcessTree.Process(
            pid=self.pid,
            ppid=int(self.stat[1]),
            nspid=_inner_ids(status),
            is_kthread=self.is_kernel_thread,
            process_start_from_boot=int(self.stat[19]) * NS_PER_TICK if age else None,
        )
        if b"Uid" in status:
            uid = int(status[b"Uid"].split()[0])
            described.uid = uid - (1 << 32) if uid >> 31 else uid
        line = sampling.read(f"{self.directory}/cmdline", _LONGEST_COMMAND_LINE).rstrip(b"\0")
        words = line.split(b"\0")
        if not arguments:
            # A process can rewrite its title, and then its first word holds the arguments too.
            words = words[0].split()[:1]
        if any(words):
            described.cmdline.extend(map(_text, words))
        else:
            described.cmdline.append(_text(self.name))
            described.cmdline_is_comm = True
        return described

    def threads(self, *, names: bool) -> list[ProcessTree.Thread]:
        """Every thread but the main one, which the process itself stands for."""
        tids = (tid for tid in numbered(f"{self.directory}/task") if tid != self.pid)
        return list(
            filter(None, (thread(f"{self.directory}/task/{it}", names=names) for it in tids))
        )

    def counters(self, *, runtime: bool) -> dict[str, Any]:
        """By the field names of ProcessStats.Process."""
        status = _status(self.directory)
        values = {
            name: int(status[key].split()[0]) for key, name in _MEMORY.items() if key in status
        }
        if adjustment := sampling.read(f"{self.directory}/oom_score_adj"):
            values["oom_score_adj"] = int(adjustment)
        if runtime:
            values["runtime_user_mode"] = int(self.stat[11]) * NS_PER_TICK
            values["runtime_kernel_mode"] = int(self.stat[12]) * NS_PER_TICK
        return values
