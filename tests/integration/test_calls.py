"""k8s.calls on this computer's kernel, with real daemons and processes that call each other."""

import asyncio
import json
import re
import statistics
import subprocess
import sys
from pathlib import Path

import pytest

from fleettrace_analysis.analyze import analyze
from fleettrace_common.plan import presets
from tests.support import kernel, trace_processor
from tests.support.clients import Consumer, config
from tests.support.daemons import FLEETTRACE, as_root
from tests.support.hosts import HostProcess
from tests.support.tables import Made

pytestmark = [pytest.mark.slow, pytest.mark.alone]

SERVER = """
import socket, sys, threading, time
trouble, address = sys.argv[1:]
lock = threading.Lock()

def background():
    while not time.sleep(0.7):
        with lock:
            time.sleep(0.3) if trouble == "lock" else sum(range(20_000_000))

def serve(connection):
    for count, _ in enumerate(connection.makefile("rb")):
        with lock if trouble == "lock" else threading.Lock():
            rare = {"timer": 0.3, "none": 0.05}.get(trouble, 0) * (count % 30 == 29)
            time.sleep(rare or 0.003 * (trouble == "none"))
        connection.send(b"ok\\n")

listener = socket.create_server((address, 0), family=socket.AF_INET6 if ":" in address else 2)
print(listener.getsockname()[1], flush=True)
if trouble in ("lock", "gil"):
    threading.Thread(target=background, daemon=True).start()
while True:
    threading.Thread(target=serve, args=listener.accept()[:1]).start()
"""
CLIENT = """
import json, select, socket, sys, time
connection, lengths = socket.create_connection(sys.argv[1:3]), []
answers = connection.makefile("rb")
while not select.select([sys.stdin], [], [], 0.01)[0]:
    began = time.perf_counter()
    connection.send(b"get\\n")
    answers.readline()
    lengths.append(time.perf_counter() - began)
print(json.dumps(lengths))
"""
ECHO = """
import os, socket
listener = socket.create_server(("127.0.0.1", 0))
os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
own = listener.accept()[0] if os.fork() else socket.create_connection(listener.getsockname())
own.send(b".")
while own.send(own.recv(1)):
    pass
"""
OLDER_KERNEL = """
import runpy, sys
from fleettrace_probes.calls import setup
setup.SENDS = setup.SENDS._replace(name="sock/none")
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.fixture
def start(daemons, tmp_path):
    """Starts a server that is named after its trouble, and a client that stays connected."""
    as_root()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def started(trouble, address="127.0.0.1"):
        """The two have a network of their own, with that address."""
        (program := tmp_path / trouble).symlink_to(Path(sys.executable).resolve())
        network = 'ip link set lo up; ip address replace "$0" dev lo nodad 2>&-; exec "$@"'
        isolated = ("unshare", "--net", "sh", "-c", network, address)
        server = daemons.spawn(*isolated, program, "-S", "-c", SERVER, trouble, address, **pipes)
        client = (sys.executable, "-S", "-c", CLIENT, address, server.stdout.readline().strip())
        return daemons.spawn("nsenter", f"--net=/proc/{server.pid}/ns/net", *client, **pipes)

    return started


@pytest.fixture
async def record(daemons, tmp_path, request):
    as_root()
    daemons.traced()
    daemons.start("probes", wrapper=getattr(request, "param", ()))
    consumer = await Consumer.connect(daemons.consumer_socket)
    await consumer.wait_for_source("k8s.calls")

    async def recorded(seconds):
        wanted, before = config(size_kb=128 << 10), kernel.instances()
        del wanted.data_sources[:]
        for source in presets.expand(["calls"]).values():
            wanted.data_sources.add(config=source)
        await consumer.enable(wanted)
        await asyncio.sleep(seconds)
        (path := tmp_path / "trace").write_bytes(await consumer.finish())
        assert kernel.instances() <= before
        return path

    return recorded


@pytest.mark.parametrize(
    "record", [(), (sys.executable, "-c", OLDER_KERNEL)], ids=["sends", "syscalls"], indirect=True
)
async def test_waits_on_connections_from_before_the_recording_get_their_kinds(start, record):
    for trouble in ("lock", "timer"):
        start(trouble)
    start("gil", "2001:db8::1")
    healthy = start("none")
    await asyncio.sleep(0.3)
    summary = analyze(trace := await record(4))
    lengths = json.loads(healthy.communicate("\n")[0])
    kinds = {it.workload: it.kind for it in summary.findings if it.path}
    assert [kinds.get(it) for it in ("lock", "gil", "timer", "none")] == [
        "LockWait",
        "LockWait",
        "TimerWait",
        None,
    ]
    (calls,) = (it for it in summary.calls if it.workload == "none")
    measured = statistics.quantiles(lengths, n=100)
    assert [calls.p50_seconds, calls.p99_seconds] == pytest.approx(
        [measured[49], measured[98]], rel=0.1, abs=0.001
    )
    assert (calls.sampled, calls.is_multiplexed) == (1, False)
    tables = Made(trace.parent, trace)
    tables.assert_agrees()
    called = tables.rows("select distinct peer_workload from calls where kind = 'Made'")
    assert {("lock",), ("gil",), ("timer",), ("none",)} <= set(called)
    with trace_processor.opened(trace) as opened:
        assert opened.rows("select name from stats where severity = 'error' and value > 0") == []
        slices = "slice s join process_track t on t.id = s.track_id join process p using (upid)"
        where = "s.name like 'Call on port %' and p.name like '%timer'"
        longest = opened.value(f"select max(s.dur) from {slices} where {where}")
        assert longest == pytest.approx(0.3e9, rel=0.2)


def test_run_explains_the_calls_of_this_computers_processes(start, tmp_path):
    start("lock")
    command = FLEETTRACE, "run", Path(__file__).parents[2] / "examples/calls.yaml", "-o", tmp_path
    said = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
    assert re.search(r"of lock's \d+ calls took up to .*?LockWait", said, re.DOTALL), said
    (report,), (summary,) = (
        [json.loads(it.read_text()) for it in tmp_path.rglob(name)]
        for name in ("report.json", "summary.json")
    )
    assert not [
        it for it in summary["findings"] if it.get("path") and str(report["hostPid"]) in it["pod"]
    ]


@pytest.mark.parametrize("keep", [None, "1m"])
async def test_a_slow_call_fires_its_trigger(daemons, start, tmp_path, keep):
    def trigger(name, length):
        return {"name": name, "type": "SlowCall", "call": {"slowerThan": length}, "delay": "0s"}

    start("timer")
    triggers = [trigger("slow", "200ms"), trigger("slower", "2s")]
    spec = {"mode": "Ring", "keep": keep, "presets": ["calls"], "triggers": triggers}
    host = HostProcess(daemons, tmp_path, spec, policy={"has_cluster": False}, analysis="0s")
    daemons.relay("a")
    daemons.probes("a")
    (fired,) = (await host.reaches(lambda it: it.artifacts)).triggers
    assert fired.name == "slow"
    assert re.fullmatch(
        r"a call from 127.0.0.1 to port \d+ of process \d+ took 0.\d+s", fired.last_cause
    )
    await host.stop()
    await host.result()


async def test_a_busy_node_records_only_a_part_of_the_time_and_says_so(daemons, record):
    daemons.spawn(sys.executable, "-S", "-c", ECHO)
    summary = analyze(await record(8))
    assert "CallsSampled" in [it.reason for it in summary.limitations]
    assert max(it.count for it in summary.calls) > 10_000
