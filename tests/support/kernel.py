"""Tracing this machine's kernel, in private instances only."""

import contextlib
import os
import sys

from fleettrace_probes.ftrace import tracefs

# Two processes that pass a byte back and forth, in bursts, and work a little. Then both stop.
PING_PONG = """
import os, signal, sys, time
rounds, burst, work = map(int, sys.argv[1:4])
pause = float(sys.argv[4])
os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
there, back = os.pipe(), os.pipe()
if not os.fork():
    os.close(there[1])
    while os.read(there[0], 1):
        os.write(back[1], b".")
    os._exit(0)
start = time.monotonic()
for number in range(1, rounds + 1):
    os.write(there[1], b".")
    os.read(back[0], 1)
    sum(range(work))
    if number % burst == 0:
        time.sleep(max(start + number // burst * pause - time.monotonic(), 0))
os.kill(os.getpid(), signal.SIGSTOP)
"""


def ping_pong(rounds, burst=1 << 30, pause=0.0, work=0):
    return [sys.executable, "-c", PING_PONG, *map(str, (rounds, burst, work, pause))]


def instances():
    return set((tracefs.root() / "instances").glob(f"{tracefs.PREFIX}*"))


@contextlib.contextmanager
def confinement():
    """A prefix for a command that sees only an instance as tracefs. Stock probes need that."""
    directory = tracefs.root() / "instances" / f"stock-{os.getpid()}"
    directory.mkdir()
    mount = "/sys/kernel/tracing"
    confine = f"mount -t tracefs tracefs {mount} && mount --bind {mount}/instances/$0 {mount}"
    script = f'{confine} && exec "$@"'
    try:
        yield ["unshare", "--mount", "sh", "-c", script, directory.name]
    finally:
        directory.rmdir()
