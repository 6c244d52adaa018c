"""Processes that live for a few milliseconds, however they begin and end."""

import asyncio
import signal
import sys

import pytest

from fleettrace_host.machines.stats import LossCause
from tests.sdk.spans import PROGRAMS, assert_jobs, whole
from tests.support import trace_processor
from tests.support.apps import session
from tests.support.clients import Consumer, until
from tests.support.daemons import ahead

slow = pytest.mark.runtimes


@pytest.mark.parametrize(
    ("how", "count", "processes"),
    [
        ("pool", 40, 40),
        ("killed", 5, 5),
        *(
            pytest.param(*it, marks=slow)
            for it in [
                ("_exit", 20, 20),
                ("exec", 5, 5),
                ("from_c", 5, 5),
                ("orphans", 5, 5),
                ("forkserver", 4, 4),
                ("spawn", 2, 2),
                ("executor", 40, None),
                ("unforked", 1, 1),
            ]
        ),
    ],
)
async def test_every_span_of_a_short_lived_process_arrives(recording, how, count, processes):
    await recording.run("forks.py", how, str(count))
    pids = assert_jobs(await recording.finish(), count)
    assert processes in (len(pids), None)
    assert (recording.stats.losses, recording.stats.shortfalls) == ({}, set())


@slow
@pytest.mark.parametrize("kind", ["ours", "stock"])
async def test_a_child_is_whole_when_it_connects_straight_to_traced(daemons, kind):
    daemons.traced(kind)
    consumer = await Consumer.connect(daemons.consumer_socket)
    await consumer.enable(session())
    app = daemons.spawn(sys.executable, "forks.py", "_exit", "5", cwd=PROGRAMS)
    assert await asyncio.to_thread(app.wait, 100) == 0
    await consumer.wait_for_source("track_event", 0)
    assert len(assert_jobs(await consumer.finish(), 5)) == 5


EXITING = """
import os, threading, work
from fleettrace import sdk
work.connect()
def serve():
    manual = work.timed("manual")
    manual.__enter__()
    with work.timed("serve", end_flow=7):
        pass
    manual.__exit__(None, None, None)
    os._exit(0)
with work.timed("ask", flow=7):
    pass
if not os.fork():
    threading.Thread(target=serve, name="server").start()
    threading.Event().wait()
os.wait()
"""


@slow
async def test_a_child_in_a_container_sends_its_flows_and_threads_at_os_exit(recording):
    await recording.run("-c", EXITING, wrapper=[*ahead(0), "--pid"])
    with trace_processor.opened(await recording.finish()) as trace:
        assert whole(trace) == ["ask", "manual", "serve"]
        assert trace.column("select name from slice where category = 'flow' order by ts") == [
            "ask",
            "serve",
        ]
        assert trace.rows(
            "select s.name, t.name from slice s join thread_track k on k.id = track_id"
            " join thread t using (utid) order by 1"
        ) == [("ask", "MainThread"), ("manual", "server"), ("serve", "server")]


STALLED = """
import os, sys, time
from fleettrace import sdk
sdk.connect(start_timeout=0.05)
while not sdk.enabled():
    time.sleep(0.01)
print(flush=True)
input()
for _ in range(3):
    if not os.fork():
        for _ in range(5):
            sdk.instant("missed")
        os._exit(sdk.dropped())
    print(os.waitstatus_to_exitcode(os.wait()[1]), end="", flush=True)
print(flush=True)
input()
"""


async def test_the_parent_reports_what_a_child_missed_while_the_relay_was_stalled(recording):
    app = recording.spawn("-c", STALLED, stdin=-1, stdout=-1, bufsize=0)
    await asyncio.to_thread(app.stdout.readline)
    recording.relay.send_signal(signal.SIGSTOP)
    app.stdin.write(b"\n")
    assert await asyncio.to_thread(app.stdout.readline) == b"555\n"
    recording.relay.send_signal(signal.SIGCONT)
    app.stdin.write(b"\n")
    await until(lambda: app.poll() == 0)
    await recording.finish()
    assert recording.stats.losses[LossCause.PRODUCER_FULL].count == 15
    assert ["while it was connecting" in it for it in recording.stats.shortfalls] == [True]


@slow
async def test_an_event_with_a_bad_value_is_reported_to_the_session(recording):
    code = "work.connect(); sdk.Counter('a').set('many'); sdk.instant('a', stack=[1]); os._exit(0)"
    await recording.run("-c", f"import os, work; from fleettrace import sdk; {code}")
    await recording.finish()
    assert recording.stats.losses[LossCause.PRODUCER_FULL].count == 2


RENAMED = """
import os, work
from fleettrace import sdk
sdk.connect("master", start_timeout=60)
if child := os.fork():
    os.wait()
sdk.connect("worker")
sdk.instant("parent" if child else "child")
"""


@slow
async def test_a_child_can_connect_under_its_own_name(recording):
    await recording.run("-c", RENAMED)
    with trace_processor.opened(await recording.finish()) as trace:
        assert trace.rows(
            "select s.name, p.name from slice s join thread_track k on k.id = track_id"
            " join thread using (utid) join process p using (upid) order by 1"
        ) == [("child", "worker"), ("parent", "master")]


@slow
async def test_a_trigger_right_after_connect_is_fired(recording, monkeypatch):
    fired = []
    monkeypatch.setattr(recording.host.service, "on_trigger", lambda name, *_: fired.append(name))
    code = "work.connect(); sdk.trigger('slow'); os._exit(0)"
    await recording.run("-c", f"import os, work; from fleettrace import sdk; {code}")
    assert await until(lambda: fired) == ["slow"]
