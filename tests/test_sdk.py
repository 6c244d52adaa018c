"""The Python SDK: the tour through a real relay and host, and an app's bad days."""

import json
import signal
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path

import pytest
from perfetto.protos.perfetto.trace.perfetto_trace_pb2 import Trace

from fleettrace import sdk
from fleettrace.sdk.categories import Categories
from tests.support import queries, trace_processor, traces
from tests.support.clients import Consumer, config, until
from tests.support.daemons import ahead
from tests.support.daemons import until as wait_until
from tools.generate import ROOT

TOUR = ROOT / "examples/sdk_tour.py"


def session(options="", text="", size_kb=32 << 10):
    source = f'name: "track_event" track_event_config {{ {options} }}'
    return config(
        f"trace_all_machines: true {text} data_sources {{ config {{ {source} }} }}", size_kb=size_kb
    )


class Node:
    def __init__(self, daemons):
        self.daemons = daemons
        daemons.traced()
        self.relay = daemons.relay("node")

    def run(self, *arguments):
        env = {"PERFETTO_PRODUCER_SOCK_NAME": self.daemons.node_socket("node")}
        return self.daemons.spawn(sys.executable, *arguments, env=env, stdin=subprocess.PIPE)

    async def record(self, wanted, producers=1):
        consumer = await Consumer.connect(self.daemons.consumer_socket)
        await consumer.wait_for_source("track_event", producers)
        await consumer.enable(wanted)
        return consumer


@pytest.fixture
def node(daemons):
    return Node(daemons)


async def written(consumer, amount, field="bytes_written"):
    async def enough():
        await consumer.flush()
        return getattr((await consumer.stats()).buffer_stats[0], field) > amount

    await until(enough, 60)


def faults(trace, content):
    """Trace Processor v52 is older than events' callstacks, and counts each as an unknown field."""
    found = trace.faults()
    stacks = sum(it.track_event.HasField("callstack_iid") for it in traces.packets(content))
    if found.get("unknown_extension_fields") == stacks:
        del found["unknown_extension_fields"]
    return found


def argument(trace, name, key):
    sql = f"select distinct extract_arg(arg_set_id, '{key}') from slice where name = '{name}'"
    return set(trace.column(sql)) - {None}


async def test_every_feature_of_the_tour(node):
    tour = node.run(TOUR)
    everything, quiet = [
        await node.record(session(it)) for it in ("", 'disabled_categories: ["verb*", "io"]')
    ]
    await written(quiet, 30_000)
    content = await everything.finish()
    with trace_processor.opened(await quiet.finish()) as trace:
        assert set(trace.column("select distinct category from slice")) == {None, "http", "flow"}
    with trace_processor.opened(content) as trace:
        assert faults(trace, content) == {}
        on_threads = trace.rows(
            "select distinct s.name, t.name, p.name, p.pid from slice s join thread_track k"
            " on k.id = s.track_id"
            " join thread t using (utid) join process p using (upid) where s.category ="
            " 'http' or s.name = 'price'"
        )
        places = [("request", "MainThread"), ("serve", "worker_0"), ("price", "worker_0")]
        assert set(on_threads) == {(*it, "sdk-tour", tour.pid) for it in places}
        assert trace.rows(
            "select distinct o.name, i.name from flow join slice o on o.id = slice_out join"
            " slice i on i.id = slice_in"
        ) == [("request", "serve")]
        assert trace.value("select max(depth) from slice where name = 'fetch' and dur >= 2e6") == 0
        assert trace.value("select count(distinct track_id) from slice where name = 'fetch'") == 2

        expected = {
            "path": "/cart",
            "status": 200,
            "cached": 0,
            "share": 0.5,
            "cart.items[1]": "milk",
        }
        assert {
            key: argument(trace, "request", f"debug.{key}").pop() for key in expected
        } == expected
        assert argument(trace, "details", "debug.note") == {"costly to compute"}
        assert argument(trace, "serve", "correlation_id") == {"checkout"}
        assert argument(trace, "where am I", "correlation_id") == {"a long id, " * 20}
        assert (
            len(
                argument(trace, "parse", "correlation_id")
                & argument(trace, "store", "correlation_id")
            )
            > 5
        )

        def of_track(name, key):
            return trace.column(
                f"select extract_arg(source_arg_set_id, '{key}') from track where name = '{name}'"
            )

        def children(name):
            return trace.column(
                "select c.name from track c join track p on p.id = c.parent_id where p.name"
                f" = '{name}' order by 1"
            )

        assert children("Shop") == ["Open carts", "Received", "Sent", "Stages", "Tenants"]
        assert children("Tenants") == ["Acme", "Small A", "Zenith", "Zenith"]
        assert [of_track(it, "child_ordering") for it in ("Shop", "Stages", "Tenants")] == [
            ["explicit"],
            ["chronological"],
            ["lexicographic"],
        ]
        assert (of_track("Tenants", "sibling_order_rank"), of_track("Shop", "description")) == (
            [2],
            ["What the tour pretends to be"],
        )
        assert (
            of_track("Sent", "y_axis_share_key")
            == of_track("Received", "y_axis_share_key")
            == ["traffic"]
        )
        assert dict(trace.rows("select name, unit from counter_track")) == {
            "Received": "bytes",
            "Sent": "bytes",
            "Open carts": "carts",
        }
        assert (
            trace.value(
                "select max(value) from counter c join track t on t.id = track_id where"
                " t.name = 'Open carts'"
            )
            == 6
        )
        assert_callstacks(trace, content)
    descriptors = [
        it for it in traces.packets(content) if it.HasField("track_descriptor") and it.machine_id
    ]
    assert all(it.timestamp for it in descriptors)
    assert content.count(b"/cart") == 1, "strings are interned"


def assert_callstacks(trace, content):
    frames = trace.rows(
        "select f.name, m.name, m.build_id, f.rel_pc, c.depth from stack_profile_callsite c"
        " join stack_profile_frame f on f.id = c.frame_id join stack_profile_mapping m on"
        " m.id = f.mapping"
    )
    if not frames:
        # v52 passes over an event's callstack, but reads the same one as a sample's.
        with trace_processor.opened(as_samples(content)) as samples:
            assert samples.value("select count(*) from stack_profile_frame")
            return assert_callstacks(samples, content)
    assert ("inflate", "/usr/lib/libcodec.so", "c0ffee", 0x240, 1) in frames
    assert ("one_round", str(TOUR)) in {frame[:2] for frame in frames}
    return None


def as_samples(content):
    packets = traces.packets(content)
    for packet in packets:
        if callstack := packet.track_event.callstack_iid:
            packet.perf_sample.callstack_iid = callstack
            packet.perf_sample.pid = packet.perf_sample.tid = packet.trusted_pid
    return Trace(packet=packets).SerializeToString()


async def test_a_ring_that_has_wrapped_still_resolves_every_name(node):
    node.run(TOUR)
    consumer = await node.record(
        session(text="incremental_state_config { clear_period_ms: 200 }", size_kb=64)
    )
    await written(consumer, 64 << 10, "bytes_overwritten")
    with trace_processor.opened(await consumer.finish()) as trace:
        names = set(trace.column("select name from slice"))
        assert {"request", "serve", "bill", "where am I"} <= names
        assert None not in names | set(
            trace.column("select name from track where id in (select track_id from counter)")
        )
        assert argument(trace, "request", "debug.path") == {"/cart"}
        assert not [name for name in trace.faults() if "intern" in name or "track_event" in name]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_the_tour_into_a_file(daemons, tmp_path, stop):
    path = tmp_path / "tour.pftrace"
    tour = daemons.spawn(sys.executable, TOUR, path)
    wait_until(lambda: path.exists() and path.stat().st_size > 10_000)
    tour.send_signal(stop)
    assert tour.wait(30) == 0
    with trace_processor.opened(path) as trace:
        assert faults(trace, path.read_bytes()) == {}
        assert trace.value("select count(*) from flow") > 3


def test_a_file_takes_constant_memory_however_many_names_there_are(tmp_path):
    def peak(count):
        tracemalloc.start()
        with sdk.to_file(tmp_path / "trace"):
            for number in range(count):
                sdk.instant(f"name {number}")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(20_000) * 1.5 > peak(200_000)
    with trace_processor.opened(tmp_path / "trace") as trace:
        assert (trace.faults(), trace.value("select count(distinct name) from slice")) == (
            {},
            200_000,
        )


def test_threads_share_a_sequence_without_losing_or_mixing_anything(tmp_path):
    def work(name):
        for number in range(3000):
            with sdk.span(
                name, track=None if number % 100 else sdk.Track(name), stack=number % 500 == 0
            ):
                pass

    interval, before = sys.getswitchinterval(), sdk.dropped()
    sys.setswitchinterval(1e-6)
    try:
        with sdk.to_file(tmp_path / "trace"):
            threads = [threading.Thread(target=work, args=(f"t{it}",)) for it in range(4)]
            for action in ("start", "join"):
                for thread in threads:
                    getattr(thread, action)()
    finally:
        sys.setswitchinterval(interval)
    with trace_processor.opened(tmp_path / "trace") as trace:
        assert (faults(trace, (tmp_path / "trace").read_bytes()), sdk.dropped()) == ({}, before)
        assert dict(
            trace.rows("select name, count(*) from slice where dur >= 0 and depth = 0 group by 1")
        ) == {f"t{it}": 3000 for it in range(4)}


class Hostile:
    def __str__(self):
        raise RuntimeError


def test_bad_values_never_raise_and_the_apps_own_errors_pass(tmp_path):
    before = sdk.dropped()
    with sdk.to_file(tmp_path / "trace", categories=[""]):
        sdk.instant(
            "odd \udcff",
            huge=1 << 99,
            text="\udcff" * 99_999,
            thing=Hostile(),
            none=None,
            raw=b"\xff",
        )
        sdk.instant("unwanted", "other")
        sdk.instant("lost", track="not a track")
        sdk.instant("lost", stack=[1])
        sdk.instant(Hostile())
        sdk.Counter("c").set("many")
        with pytest.raises(KeyError), sdk.span("failing"):
            raise KeyError
    assert sdk.dropped() - before == 4
    with trace_processor.opened(tmp_path / "trace") as trace:
        assert trace.column("select name from slice order by ts") == ["odd ?", "failing"]
        assert argument(trace, "failing", "debug.error") == {"KeyError"}
        assert argument(trace, "odd ?", "debug.thing") == {"<Hostile>"}


def test_a_full_disk_is_raised_only_at_the_end():
    finished = False
    with pytest.raises(OSError, match="No space"), sdk.to_file("/dev/full"):
        for _ in range(1000):
            sdk.instant("x")
        finished = True
    assert finished


@pytest.mark.parametrize(
    ("enabled", "disabled", "on"),
    [
        ([], [], "a b.c b.d"),
        (["b.*"], ["*"], "b.c b.d"),
        (["*"], ["b*"], "a"),
        (["b.c"], ["b.*"], "a b.c"),
    ],
)
def test_categories(enabled, disabled, on):
    categories = Categories(enabled, disabled)
    assert [it for it in ("a", "b.c", "b.d") if categories[it]] == on.split()


def test_a_traceparents_flow_is_its_ids_alone():
    ids = f"{'a' * 32}-{'b' * 16}"
    assert sdk.flow_id(f"00-{ids}-01") == sdk.flow_id(f" 00-{ids.upper()}-00".encode())
    assert sdk.flow_id(f"00-{ids}-01") != sdk.flow_id(f"00-{ids[:-1]}c-01")


def test_importing_it_loads_none_of_the_daemons_libraries():
    code = "import json, sys, fleettrace.sdk; print(json.dumps(list(sys.modules)))"
    loaded = set(json.loads(subprocess.check_output([sys.executable, "-c", code])))
    assert "fleettrace.sdk._events" in loaded
    assert not loaded & {"kopf", "kubernetes", "aiohttp", "pydantic", "uvloop"}


APP = """
import os, sys, time
from fleettrace import sdk
sdk.connect(buffer_size=64 << 10)
def wait():
    while not sdk.enabled():
        time.sleep(0.005)
for line in sys.stdin:
    exec(line)
"""


def tell(app, line):
    app.stdin.write(line.encode() + b"\n")
    app.stdin.flush()


async def test_a_stalled_relay_only_drops_and_every_event_is_accounted_for(node, tmp_path):
    app = node.run("-c", APP)
    consumer = await node.record(session())
    tell(app, "wait(); sdk.instant('first')")
    await written(consumer, 0)
    node.relay.send_signal(signal.SIGSTOP)
    result = tmp_path / "dropped"
    tell(
        app,
        "[sdk.instant('n', number=n) for n in range(20000)]; print(sdk.dropped(),"
        f" file=open('{result}', 'w'))",
    )
    await until(lambda: result.exists() and result.read_text())
    node.relay.send_signal(signal.SIGCONT)
    await consumer.flush()
    tell(app, "sdk.instant('n', number=-1); sys.exit()")
    await consumer.wait_for_source("track_event", 0)
    with trace_processor.opened(await consumer.finish()) as trace:
        numbers = trace.column(
            "select extract_arg(arg_set_id, 'debug.number') from slice where name = 'n' order by ts"
        )
    assert numbers == [*range(20_000 - int(result.read_text())), -1]
    assert 0 < len(numbers) < 20_000


async def test_a_restarted_relay_gets_the_app_back(node):
    app = node.run("-c", APP)
    consumer = await node.record(session())
    node.relay.kill()
    node.relay.wait()
    await consumer.wait_for_source("track_event", 0)
    tell(app, "[sdk.instant('unseen') for _ in range(1000) if not sdk.enabled()]")
    node.daemons.relay("node")
    await consumer.wait_for_source("track_event")
    tell(app, "wait(); sdk.instant('again'); sys.exit()")
    assert await until(lambda: app.poll() == 0)
    with trace_processor.opened(await consumer.finish()) as trace:
        assert trace.column("select name from slice") == ["again"]


async def test_a_forked_child_is_a_producer_of_its_own(node):
    app = node.run("-c", APP)
    consumer = await node.record(session())
    forking = "wait(); outer = sdk.span('outer').__enter__(); child = os.fork(); wait()"
    ending = "sdk.instant('parent' if child else 'child'); outer.__exit__(None, None, None)"
    tell(app, f"{forking}; {ending}; child and os.wait(); sys.exit()")
    await until(lambda: app.poll() == 0)
    await consumer.wait_for_source("track_event", 0)
    with trace_processor.opened(await consumer.finish()) as trace:
        assert trace.faults() == {}
        rows = trace.rows(
            "select s.name, pid, tid, dur >= 0 from slice s join thread_track k on k.id = track_id"
            " join thread using (utid) join process using (upid) order by s.name"
        )
    (_, child, child_tid, _), *parents = rows
    assert parents == [(name, app.pid, app.pid, 1) for name in ("outer", "parent")]
    assert child == child_tid != app.pid


async def test_a_flow_crosses_machines_that_have_other_clocks(node):
    node.daemons.relay("far", wrapper=ahead(3000))
    env = {"PERFETTO_PRODUCER_SOCK_NAME": node.daemons.node_socket("far")}
    far = node.daemons.spawn(
        *ahead(3000), sys.executable, "-c", APP, env=env, stdin=subprocess.PIPE
    )
    near = node.run("-c", APP)
    consumer = await node.record(session(), producers=2)
    for left, (app, event) in enumerate(
        [(far, "'ask', flow='r1'"), (near, "'serve', end_flow='r1'")]
    ):
        tell(app, f"wait(); sdk.instant({event}); sys.exit()")
        await consumer.wait_for_source("track_event", 1 - left)
    with trace_processor.opened(await consumer.finish()) as trace:
        assert trace.faults() == {}
        ((ask, serve, first, second, later),) = queries.run_all(trace)["Requests between nodes"]
    assert (ask, serve, first.split(":")[0], second.split(":")[0]) == (
        "ask",
        "serve",
        "far",
        "node",
    )
    assert 0 < later < 120e6


async def test_an_app_in_a_container_has_the_nodes_ids(node):
    env = {"PERFETTO_PRODUCER_SOCK_NAME": node.daemons.node_socket("node")}
    command = [*ahead(0), "--pid", sys.executable, "-c", APP]
    container = node.daemons.spawn(*command, env=env, stdin=subprocess.PIPE)
    consumer = await node.record(session())
    brief = "threading.Thread(target=sdk.instant, args=['brief'], name='brief').start()"
    lasting = "threading.Thread(target=lambda: (sdk.instant('lasting'), time.sleep(99))).start()"
    tell(container, f"import threading; wait(); {brief}; {lasting}; sdk.instant('main')")
    content = b""

    async def described():
        nonlocal content
        await consumer.flush()
        content += await consumer.read()
        return sum(it.HasField("track_descriptor") for it in traces.packets(content)) == 4

    await until(described)
    pid = int(subprocess.check_output(["pgrep", "-P", str(container.pid)]))
    with trace_processor.opened(content + await consumer.finish()) as trace:
        assert trace.faults() == {}
        tids = dict(
            trace.rows(
                "select s.name, tid from slice s left join thread_track k on k.id = track_id"
                " left join thread using (utid)"
            )
        )
    assert (tids["main"], tids["lasting"] != pid, "brief" in tids) == (pid, True, True)
    assert Path(f"/proc/{pid}/task/{tids['lasting']}").exists()
