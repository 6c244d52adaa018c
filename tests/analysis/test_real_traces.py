"""This computer's own kernel, recorded by fleettrace's probes and by stock Perfetto's."""

import asyncio
import contextlib
import os
import sys

import psutil
import pytest

from fleettrace_analysis.analyze import analyze
from fleettrace_common.plan import presets
from tests.support import kernel, oracle, trace_processor
from tests.support.clients import Consumer, config, until
from tests.support.daemons import as_root
from tests.support.tables import Made

SPIN = ("taskset", "-c", str(min(os.sched_getaffinity(0))), "sh", "-c", "while :; do :; done")


def scheduling():
    wanted = config()
    del wanted.data_sources[:]
    for name in ("linux.ftrace", "linux.process_stats"):
        wanted.data_sources.add(config=presets.expand(["scheduling"])[name])
    return wanted


@pytest.mark.parametrize("kind", ["ours", "stock"])
@pytest.mark.alone
async def test_a_process_that_another_crowds_out(daemons, tmp_path, kind):
    as_root()
    daemons.traced(kind)
    wrapper = daemons.enter_context(
        kernel.confinement() if kind == "stock" else contextlib.nullcontext(())
    )
    daemons.start("probes", kind=kind, wrapper=wrapper)
    consumer = await Consumer.connect(daemons.consumer_socket)
    await consumer.wait_for_source("linux.ftrace")
    hog, victim = daemons.spawn(*SPIN), daemons.spawn("nice", "-n", "5", *SPIN)
    await consumer.enable(scheduling())
    await asyncio.sleep(2)
    (path := tmp_path / "trace").write_bytes(await consumer.finish())
    for it in (hog, victim):
        it.kill()
    summary = analyze(path)
    names = [f"sh[{it.pid}]" for it in (victim, hog)]
    (pod,) = (it for it in summary.pods if it.pod == names[0])
    shares = {it.name: it.seconds for it in pod.waited_for}
    assert shares[names[1]] == pytest.approx(3 * pod.running_seconds, rel=0.3), "their weights"
    tables = Made(tmp_path, path)
    tables.assert_agrees()
    oracle.assert_agrees(
        path, summary, [it for it in summary.pods if it.pod in names], tables=tables
    )


# The parent is in uninterruptible sleep until its child, which waits for the pipe, runs a program.
HANGING = """
import os, sys, threading
def hang():
    opening = (os.POSIX_SPAWN_OPEN, 9, sys.argv[1], os.O_RDONLY, 0)
    os.posix_spawn("/bin/true", ["true"], {}, file_actions=[opening])
threading.Thread(target=hang).start() if sys.argv[2] == "thread" else hang()
"""


@pytest.mark.slow
@pytest.mark.parametrize("who", ["main", "thread"])
async def test_a_thread_that_hung_before_the_recording_began(daemons, tmp_path, who):
    as_root()
    daemons.traced()
    daemons.start("probes")
    consumer = await Consumer.connect(daemons.consumer_socket)
    await consumer.wait_for_source("linux.ftrace")
    os.mkfifo(pipe := tmp_path / "pipe")
    hung = daemons.spawn(sys.executable, "-c", HANGING, pipe, who)
    try:
        await until(lambda: psutil.Process(hung.pid).children())
        await consumer.enable(scheduling())
        await asyncio.sleep(3)
        (path := tmp_path / "trace").write_bytes(await consumer.finish())
    finally:
        os.close(os.open(pipe, os.O_RDWR))
    (finding,) = (it for it in analyze(path).findings if f"[{hung.pid}]" in (it.pod or ""))
    assert finding.kind == "KernelWait"
    assert (finding.worst.tid == hung.pid) == (who == "main")
    with trace_processor.opened(path) as trace:
        blocked = "slice s join thread_track k on k.id = s.track_id join thread using (utid)"
        marked = trace.rows(f"select tid from {blocked} where s.name = 'Still blocked'")
        assert (finding.worst.tid,) in marked


@pytest.mark.slow
@pytest.mark.alone
async def test_thousands_of_brief_processes_do_not_hide_a_later_one(daemons, tmp_path):
    as_root()
    daemons.traced()
    daemons.start("probes")
    consumer = await Consumer.connect(daemons.consumer_socket)
    await consumer.wait_for_source("linux.ftrace")
    await consumer.enable(scheduling())
    await asyncio.sleep(0.5)
    brief = daemons.spawn("sh", "-c", "for _ in $(seq 2600); do (:); done")
    await asyncio.to_thread(brief.wait)
    hog, victim = daemons.spawn(*SPIN), daemons.spawn("nice", "-n", "10", *SPIN)
    await asyncio.sleep(2)
    (path := tmp_path / "trace").write_bytes(await consumer.finish())
    for it in (hog, victim):
        it.kill()
    found = [(it.kind, it.pod, it.culprit) for it in analyze(path).findings]
    assert ("NoisyNeighbor", f"sh[{victim.pid}]", f"sh[{hog.pid}]") in found
