import statistics
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fleettrace import clocks
from fleettrace.clocks import BOOTTIME, Bounds, Sync
from fleettrace.messages import TracePacket, TrackEvent
from fleettrace_host.alignment import Alignment
from tests.support import networks, trace_processor, traces
from tests.support.clients import Consumer, config, until
from tests.support.daemons import ahead
from tests.support.hosts import HostProcess

SECOND = 10**9
DELAYS = st.integers(0, 10**8)

# No namespace changes a clock's rate, so this process patches how it reads them.
FAST_CLOCK = """
import runpy, sys, time
true = time.clock_gettime_ns
time.clock_gettime_ns = lambda clock: true(clock) + true(time.CLOCK_BOOTTIME) // 5000
sys.argv.pop(0)
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def measured(time, offset, there, back):
    return Sync.of(Bounds(offset - back, offset + there), {BOOTTIME: 1}, {BOOTTIME: time})


@given(st.integers(-400, 400), st.lists(st.tuples(DELAYS, DELAYS), min_size=1, max_size=20))
def test_the_true_offset_lies_within_the_reported_error(ppm, delays):
    def truth(time):
        return 7 * SECOND + time * ppm // 10**6

    alignment, sync, errors = None, None, []
    for number, (there, back) in enumerate(delays, 1):
        time = number * 10 * SECOND
        sync = measured(time, truth(time), there, back).after(sync)
        assert abs(sync.offset - truth(time)) <= sync.error <= (there + back) // 2 + 4
        alignment = alignment or Alignment(sync)
        alignment.note(sync)
        errors += [abs(alignment.current.offset - truth(time + it * SECOND)) for it in (0, 9)]
    assert max(errors) <= alignment.error(time + 9 * SECOND)


async def placed(daemons, tmp_path, produce, nodes, remote_time, seconds=0):
    """Each node's errors in nanoseconds, as Trace Processor places its events, and its report."""
    writers = {name: produce(daemons.node_socket(name)) for name in nodes}
    spec = {"dataSources": [{"name": "test.numbers"}], "duration": "1h"}
    host = HostProcess(daemons, tmp_path, spec, nodes)
    await host.reaches(lambda _: True)
    for name, start in nodes.items():
        start(name)
        await host.reaches(lambda it, name=name: name not in it.waiting_for)
    await until(lambda: all(writers.values()))
    end = clocks.now() + seconds * SECOND

    def write():
        for name, (writer,) in writers.items():
            now = clocks.now()
            event = TrackEvent(type=TrackEvent.TYPE_INSTANT, name=f"{name} {now}")
            writer.write(
                TracePacket(timestamp=remote_time(now), track_event=event).SerializeToString()
            )
        return now > end

    await until(write, seconds + 10)
    await host.stop()
    assert (await host.result()).problems == []
    errors = {name: [] for name in nodes}
    with trace_processor.opened(host.stored("trace.pftrace")) as trace:
        assert trace.faults() == {}
        for label, time in trace.rows("select name, ts from slice order by ts"):
            name, truth = label.split()
            errors[name].append(abs(time - int(truth)))
    reports = host.report()["nodes"]
    for node in reports:
        assert max(errors[node["name"]]) <= node["clockErrorNs"]
    return errors, reports


@pytest.mark.parametrize("link", ["loopback", "jittery"])
async def test_a_known_offset_is_found(daemons, tmp_path, produce, link):
    def start(name):
        jittery = link == "jittery" and networks.jittery(daemons, daemons.relay_endpoint)
        daemons.relay(name, wrapper=ahead(5000), host=jittery)

    nodes = dict.fromkeys("abcde", start)
    errors, _ = await placed(daemons, tmp_path, produce, nodes, lambda it: it + 5000 * SECOND)
    worst = [max(it) for it in errors.values()]
    assert statistics.median(worst) <= {"loopback": 20_000, "jittery": 100_000}[link], worst


@pytest.mark.faults
async def test_drift_is_measured_and_corrected(daemons, tmp_path, produce):
    nodes = {"a": lambda it: daemons.relay(it, wrapper=(sys.executable, "-c", FAST_CLOCK))}
    errors, (node,) = await placed(
        daemons, tmp_path, produce, nodes, lambda it: it + it // 5000, seconds=22
    )
    (machine,) = node["machines"]
    assert machine["clockCorrections"] >= 2
    assert machine["clockDriftNs"] >= 22 * SECOND // 5000
    assert max(errors["a"]) < machine["clockDriftNs"] * 0.6


@pytest.mark.parametrize("kind", ["ours", "stock"])
@pytest.mark.parametrize("late", [False, True], ids=["at the start", "joining late"])
async def test_nodes_with_other_boot_clocks_land_on_one_timeline(daemons, tmp_path, late, kind):
    daemons.traced()
    consumer = await Consumer.connect(daemons.consumer_socket)
    wanted = config(
        """
        trace_all_machines: true  write_into_file: true
        flush_period_ms: 100  file_write_period_ms: 100
        data_sources { config { name: "linux.sys_stats" sys_stats_config { stat_period_ms: 10 } } }
        data_sources { config {
          name: "linux.process_stats" process_stats_config { scan_all_processes_on_start: true }
        } }
        """
    )
    path = tmp_path / "trace"
    with path.open("wb") as file:
        for count, (node, seconds) in enumerate([("a", 5000), ("b", 90_000)], 1):
            daemons.relay(node, wrapper=ahead(seconds))
            daemons.probes(node, kind=kind, wrapper=ahead(seconds))
            await consumer.wait_for_source("linux.system_info", count)
            if count == (1 if late else 2):
                await consumer.enable(wanted, file.fileno())
                await until(lambda: path.stat().st_size)
    size = path.stat().st_size
    await until(lambda: path.stat().st_size > size + 20_000)
    await consumer.finish()
    traces.assert_recorded(path.read_bytes(), ["a", "b"])
