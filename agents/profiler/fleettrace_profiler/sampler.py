"""Runs the eBPF profiler as a child process, and passes on the samples that it prints.

One child serves all sessions of the node. ../ebpf/output.go describes its lines.
"""

import asyncio
import contextlib
import json
import logging
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from fleettrace_common.linux import cgroups
from fleettrace_common.runtime import waiting
from fleettrace_common.timing import clocks

log = logging.getLogger(__name__)

_ATTEMPTS = 5
_RETRY = 0.5
_START_TIMEOUT = 300.0
_READ_SIZE = 256 << 10
_LONGEST_CAUSE = 220
_SYSCTLS = Path("/proc/sys/kernel")
_HIDDEN = "this node hides the kernel's addresses"


class Frame(NamedTuple):
    name: str
    file: str
    kind: str
    """It is native, kernel or interpreted."""


class Sample(NamedTuple):
    time: int
    """On the boot clock."""
    pid: int
    tid: int
    cpu: int
    pod: str | None
    stack: tuple[Frame, ...]
    """The outermost frame first."""


class Listener(Protocol):
    def take(self, samples: Sequence[Sample]) -> None: ...

    def lose(self, in_kernel: int, in_queue: int) -> None: ...

    def report_incomplete(self, message: str) -> None: ...

    def note(self, message: str) -> None: ...


class SamplerError(Exception):
    """The profiler cannot start. The message says why."""


class Sampler:
    def __init__(self, program: str, frequency: int) -> None:
        self.frequency = frequency
        self.listeners: set[Listener] = set()
        self.has_served = False
        """Whether it has ever had a listener."""
        self.reached = 0
        """The time on the boot clock until which the listeners have got the samples."""
        self._program = program
        self._has_kernel_names = True
        self._starting = asyncio.Lock()
        self._child: asyncio.subprocess.Process | None = None
        self._reading: asyncio.Task[None] | None = None
        self._own_cgroups = Path("/proc/self/cgroup").read_text()
        self._monotonic_offset = _monotonic_offset()
        self._frames: list[Frame] = []
        self._stacks: list[tuple[Frame, ...]] = []
        self._pods: dict[int, str | None] = {}

    async def start(self, frequency: int | None = None) -> None:
        """Have the child run, at this frequency unless it is in use. Raises SamplerError."""
        async with self._starting:
            if frequency and frequency != self.frequency and not self.listeners:
                await self.stop()
                self.frequency = frequency
            # A start can fail by chance, while the profiler examines the kernel.
            for attempt in range(1, _ATTEMPTS + 1):
                if self._child or not (cause := await self._try_to_start()):
                    return
                log.warning("the profiler did not start (attempt %d): %s", attempt, cause)
                await asyncio.sleep(_RETRY * (attempt < _ATTEMPTS))
            raise SamplerError(f"the profiler did not start: {cause}")

    def add_listener(self, listener: Listener) -> None:
        self.listeners.add(listener)
        self.has_served = True
        if not self._has_kernel_names:
            listener.note(
                f"{_HIDDEN}, so the kernel's functions are all named [kernel]; "
                f"to name them, {_how_to_show_addresses()}"
            )

    async def stop(self) -> None:
        child, self._child = self._child, None
        if child and self._reading:
            self._reading.cancel()
            await _end(child)

    async def stop_if_unused(self) -> None:
        async with self._starting:
            if not self.listeners:
                await self.stop()

    async def _try_to_start(self) -> str | None:
        """Returns why it has failed, if it has."""
        pipe = subprocess.PIPE
        try:
            child = await asyncio.create_subprocess_exec(
                self._program, f"-frequency={self.frequency}", stdin=pipe, stdout=pipe, stderr=pipe
            )
        except OSError as error:
            return f"cannot run {self._program}: {error.strerror}"
        assert child.stdout
        last_line = waiting.spawn(_log_errors(child))
        try:
            with contextlib.suppress(TimeoutError):
                if ready := await asyncio.wait_for(child.stdout.readline(), _START_TIMEOUT):
                    self._has_kernel_names = json.loads(ready) != ["ready", False]
                    self._child, self._reading = child, waiting.spawn(self._read(child, last_line))
                    return None
        finally:
            if self._child is not child:
                await _end(child)
        return _explained(await last_line or f"it ended with code {child.returncode}")

    async def _read(self, child: asyncio.subprocess.Process, last_line: asyncio.Task[str]) -> None:
        assert child.stdout
        self._forget()
        rest = b""
        while data := await child.stdout.read(_READ_SIZE):
            lines, _, rest = (rest + data).rpartition(b"\n")
            self._take(json.loads(b"[%b]" % lines.replace(b"\n", b",")))
        self._child = None
        await _end(child)
        cause = await last_line or f"code {child.returncode}"
        self._report(f"the profiler ended while it recorded ({cause}), so samples are missing")
        try:
            if self.listeners:
                await asyncio.sleep(_RETRY)
                await self.start()
        except SamplerError as error:
            self._report(str(error))

    def _take(self, lines: list[list[object]]) -> None:
        to_boot_clock = clocks.now() - time.monotonic_ns() + self._monotonic_offset
        samples = []
        for line in lines:
            match line:
                case ["sample", int(at), int(pid), int(tid), int(cpu), int(stack)]:
                    at += to_boot_clock
                    samples.append(Sample(at, pid, tid, cpu, self._pods[pid], self._stacks[stack]))
                case ["stack", list(frames)]:
                    self._stacks.append(tuple(self._frames[it] for it in frames))
                case ["frame", str(name), str(file), str(kind)]:
                    self._frames.append(Frame(name, file, kind))
                case ["process", int(pid), str(listing)]:
                    self._pods[pid] = self._pod_of(pid, listing)
                case ["lost", int(in_kernel), int(in_queue)]:
                    for listener in self.listeners:
                        listener.lose(in_kernel, in_queue)
                case ["reached", int(at)]:
                    self.reached = at + to_boot_clock
                case ["reset"]:
                    self._forget()
        for listener in self.listeners:
            listener.take(samples)

    def _pod_of(self, pid: int, listing: str) -> str | None:
        if not listing:
            return cgroups.of_process(pid)
        return cgroups.of_cgroups(listing, self._own_cgroups)

    def _forget(self) -> None:
        self._frames, self._stacks, self._pods = [], [], {}

    def _report(self, message: str) -> None:
        for listener in self.listeners:
            listener.report_incomplete(message)


async def _end(child: asyncio.subprocess.Process) -> None:
    with contextlib.suppress(ProcessLookupError):
        child.kill()
    await child.wait()


async def _log_errors(child: asyncio.subprocess.Process) -> str:
    """Log the child's standard error until it ends, and return the end of its last line."""
    assert child.stderr
    last = ""
    while data := await child.stderr.read(_READ_SIZE):
        for line in filter(None, data.decode(errors="replace").splitlines()):
            if not line.startswith("Metric ID"):  # It says that for each metric, when it is behind.
                log.info("%s", line)
                last = line
    return last[:_LONGEST_CAUSE]


def _explained(cause: str) -> str:
    hidden = f"{_HIDDEN}, so {_how_to_show_addresses()}"
    if cause.startswith("cannot replace /proc/kallsyms"):
        return f"{hidden}, or {_how_to_add('SYS_ADMIN')} ({cause})"
    if cause.endswith(("symbol not found", "symbol found")) and _sysctl("kptr_restrict") >= 2:
        return f"{hidden} ({cause})"
    if "perf" in cause and "permi" in cause and (level := _sysctl("perf_event_paranoid")) > 2:
        return f"perf_event_paranoid is {level}, so {_how_to_add('SYS_ADMIN')} ({cause})"
    return cause


def _how_to_show_addresses() -> str:
    """At 2, kptr_restrict hides them from everyone. Below that, a capability shows them."""
    if _sysctl("kptr_restrict") >= 2:
        return "set its sysctl kernel.kptr_restrict to 1"
    return _how_to_add("SYSLOG")


def _how_to_add(capability: str) -> str:
    return f"add {capability} to the chart's profiler.capabilities"


def _sysctl(name: str) -> int:
    with contextlib.suppress(OSError, ValueError):
        return int((_SYSCTLS / name).read_text())
    return 0


def _monotonic_offset() -> int:
    """Return how far this time namespace's monotonic clock is ahead of the kernel's."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/self/timens_offsets").read_text().splitlines()
        for name, whole, part in map(str.split, lines):
            if name == "monotonic":
                return int(whole) * 10**9 + int(part)
    return 0
