"""What every daemon does around its work: flags, logging, signals and the exit code."""

import argparse
import asyncio
import contextlib
import ctypes
import logging
import os
import resource
import signal
import sys
from collections.abc import Awaitable, Callable, Iterator

import uvloop

from fleettrace import logs, machine
from fleettrace.ipc.addresses import AddressError

log = logging.getLogger(__name__)


def parser(command: str, description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(
        prog=f"fleettrace {command}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    flags.add_argument("--version", action="version", version=machine.VERSION)
    return flags


def add_background_flag(flags: argparse.ArgumentParser) -> None:
    flags.add_argument(
        "--background",
        action="store_true",
        help="print the daemon's pid and return as soon as it is ready; its log is discarded",
    )


@contextlib.contextmanager
def backgrounded(wanted: bool) -> Iterator[Callable[[], None]]:
    """Gives the function that the daemon calls when it is ready. Until then its errors show."""
    if not wanted:
        yield lambda: None
        return
    reading, writing = os.pipe()
    if pid := os.fork():
        os.close(writing)
        if not os.read(reading, 1):
            sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) or 1)
        print(pid)
        sys.exit(0)
    os.close(reading)
    os.setsid()

    def ready() -> None:
        null = os.open(os.devnull, os.O_RDWR)
        for stream in range(3):
            os.dup2(null, stream)
        os.close(null)
        os.write(writing, b".")

    try:
        yield ready
    finally:
        os.close(writing)


def colon_separated(shape: str) -> Callable[[str], list[str]]:
    """An argparse type for a value that looks like `shape`."""

    def split(text: str) -> list[str]:
        parts = text.split(":")
        if len(parts) != shape.count(":") + 1 or not all(parts):
            raise argparse.ArgumentTypeError(f"expected {shape}, got {text!r}")
        return parts

    return split


def between(least: float, most: float) -> Callable[[str], float]:
    """An argparse type."""

    def number(text: str) -> float:
        if not least <= float(text) <= most:
            raise argparse.ArgumentTypeError(f"expected {least:g} to {most:g}, got {text}")
        return float(text)

    return number


def run(work: Callable[[asyncio.Event], Awaitable[int | None]], spare: int = 4 << 20) -> int:
    """Run `work`, which must wind up soon after its event is set by SIGTERM or SIGINT.

    Up to `spare` bytes of freed memory are kept for the next use.
    """
    logs.set_up()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    _reuse_memory(spare)

    async def main() -> int:
        terminating = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, terminating.set)
        return await work(terminating) or 0

    try:
        return uvloop.run(main())
    except AddressError as error:
        log.error("%s", error)
        return 1


def _reuse_memory(spare: int) -> None:
    """glibc would map and unmap each frame-sized block, and its page faults outweigh the work."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        trim_threshold, mmap_threshold, arena_max = -1, -3, -8
        mallopt(mmap_threshold, 1 << 20)
        mallopt(trim_threshold, spare)
        mallopt(arena_max, 1)
