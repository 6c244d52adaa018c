"""A Ring with spec.keep, on a real host, relays and probes."""

import asyncio
import itertools
import json
import os
import sys
import time

import pytest

from fleettrace.api.status import Phase
from fleettrace_common.control.firings import Firing, PodNodes
from fleettrace_common.plan.limits import Limits
from tests.host.test_flight_recorder import content_of
from tests.support import counting, trace_processor, traces
from tests.support.clients import RawProducer
from tests.support.daemons import ahead, as_root, stock
from tests.support.hosts import HostProcess, problems

pytestmark = pytest.mark.slow

COUNTING = {"mode": "Ring", "dataSources": [{"name": counting.SOURCE}]}


def count_on(daemons, node, padding=100, burst=5, flags=(), wrapper=()):
    """Returns the node's relay."""
    relay = daemons.relay(node, flags=flags, wrapper=wrapper)
    env = {"PERFETTO_PRODUCER_SOCK_NAME": daemons.node_socket(node)}
    daemons.spawn(*wrapper, sys.executable, counting.__file__, str(padding), str(burst), env=env)
    return relay


def numbers_in(content):
    names, found = traces.machine_names(content), {}
    for it in traces.packets(content):
        if it.HasField("for_testing"):
            found.setdefault(names[it.machine_id], []).append(it.for_testing.seq_value)
    return found


def is_whole(numbers):
    return numbers == list(range(numbers[0], numbers[-1] + 1))


async def snapshot(host, **about):
    before = await host.reaches(lambda it: True)
    await host.fire(Firing(name="manual", id=str(time.time()), cause="a test", **about))
    return await next_snapshot(host, len(before.artifacts))


async def next_snapshot(host, earlier):
    artifact = (await host.reaches(lambda it: len(it.artifacts) > earlier)).artifacts[-1]
    beside = artifact.model_copy(
        update={"url": artifact.url.replace("trace.pftrace", "report.json")}
    )
    return content_of(artifact), json.loads(content_of(beside))


def holds(seconds):
    return lambda it: it.history and it.history.least_seconds >= seconds


async def test_a_node_sends_only_for_a_snapshot_and_only_as_far_back_as_keep(daemons, tmp_path):
    host = HostProcess(daemons, tmp_path, COUNTING | {"keep": "2s"}, ["a", "b"], analysis="0s")
    count_on(daemons, "a", padding=5000)
    count_on(daemons, "b", flags=["--keep-size=0"])
    await host.reaches(holds(2))
    await asyncio.sleep(4)
    assert [it["receivedBytes"] > 0 for it in (await host.live_report())["nodes"]] == [False, True]
    content, report = await snapshot(host)
    assert (report["problems"], [it["historySeconds"] for it in report["nodes"]]) == ([], [2, 2])
    assert [list(it["loss"]) for it in report["nodes"]] == [["overwritten"]] * 2
    for numbers in (found := numbers_in(content)).values():
        assert is_whole(numbers) and numbers[0] > 0
    times = [it.timestamp for it in traces.packets(content) if it.HasField("for_testing")]
    assert 2e9 < max(times) - min(times) < 6e9
    await host.stop()
    assert problems(await host.result()) == []
    last = numbers_in(host.stored("trace.pftrace"))
    assert is_whole(last["a"]) and last["a"][-1] >= found["a"][-1]


async def test_a_busy_node_holds_less_and_says_so(daemons, tmp_path):
    host = HostProcess(daemons, tmp_path, COUNTING | {"keep": "1m"}, ["a", "busy"], analysis="0s")
    count_on(daemons, "a")
    count_on(daemons, "busy", padding=4000, burst=20, flags=["--keep-size=0.5"])
    progress = await host.reaches(lambda it: holds(0)(it) and it.history.most_seconds > 3)
    assert (progress.history.least_node, progress.history.full_nodes) == ("busy", 1)
    content, report = await snapshot(host)
    quiet, busy = report["nodes"]
    assert busy["historySeconds"] < quiet["historySeconds"]
    assert (quiet["notes"], report["problems"]) == ([], [])
    assert "agents.keepSize" in busy["notes"][0]
    assert 4 << 20 < busy["bytes"] < 9 << 20
    assert all(map(is_whole, numbers_in(content).values()))


@pytest.mark.alone
async def test_an_old_history_has_the_kernels_events_and_the_names_of_ended_processes(
    daemons, tmp_path
):
    as_root()
    spec = {"mode": "Ring", "keep": "4s", "presets": ["system", "scheduling"]}
    host = HostProcess(daemons, tmp_path, spec, ["a"], policy={"has_cluster": False})
    daemons.relay("a")
    daemons.probes("a")
    await host.reaches(holds(4))
    await asyncio.sleep(2.5)
    (tmp_path / "short-lived").symlink_to("/bin/sleep")
    await asyncio.to_thread(daemons.spawn(tmp_path / "short-lived", "0.3").wait)
    await asyncio.sleep(2)
    content, report = await snapshot(host)
    assert (report["problems"], list(report["nodes"][0]["loss"])) == ([], ["overwritten"])
    with trace_processor.opened(content) as trace:
        assert not {it for it in trace.faults() if "packet_loss" not in it}
        ran = "from sched join thread using (utid) join process using (upid)"
        assert trace.value(f"select count(*) {ran} where process.name like '%short-lived'")
        assert trace.value(f"select count(*) {ran} where pid = {os.getpid()}")
        assert 4e9 < trace.value("select max(ts) - min(ts) from sched") < 8e9


async def test_a_trigger_about_a_pod_fetches_only_the_nodes_around_it(daemons, tmp_path):
    policy = {"limits": Limits(max_followed_nodes=2)}
    spec = COUNTING | {"keep": "5s"}
    host = HostProcess(daemons, tmp_path, spec, "abc", policy=policy, analysis="0s")
    for node in "abc":
        count_on(daemons, node)
    await host.reaches(holds(1))
    await host.fire(Firing(name="manual", id="1", cause="a test", pod="shop/api", node="c"))
    await host.reaches(lambda it: it.questions == ["shop/api"])
    await host.answer(PodNodes(pod="shop/api", nodes=["c", "a", "elsewhere"]))
    content, report = await next_snapshot(host, 0)
    assert (list(numbers_in(content)), report["problems"]) == (["c", "a"], [])
    assert sorted(traces.machine_names(content).values()) == ["a", "c"]
    assert [it["name"] for it in report["nodes"]] == ["a", "c"]
    assert "around shop/api" in report["notes"][0]
    assert list(numbers_in((await snapshot(host, node="b"))[0])) == ["b"]
    for about in ({}, {"node": "elsewhere"}):
        assert list(numbers_in((await snapshot(host, **about))[0])) == ["a", "b", "c"]


async def test_a_history_that_does_not_fit_into_the_file_or_is_lost_is_reported(daemons, tmp_path):
    spec = COUNTING | {"keep": "1m", "maxSize": "1Mi", "compression": "None"}
    host = HostProcess(daemons, tmp_path, spec, "abc", analysis="0s")
    count_on(daemons, "a")
    count_on(daemons, "b", padding=4000)
    relay = count_on(daemons, "c")
    await host.reaches(holds(2))
    relay.kill()
    await host.reaches(
        lambda it: ("c", "LinkLost") in problems(it) or ("c", "LinkDown") in problems(it)
    )
    content, report = await snapshot(host, node="b")
    assert len(content) <= 1 << 20 and is_whole(numbers_in(content)["b"])
    assert report["nodes"][0]["historySeconds"] == 0
    assert [it["loss"]["sizeLimit"]["bytes"] > 0 for it in report["nodes"][:2]] == [True, True]
    missing = "its history is missing, as its relay does not answer"
    assert {"node": "c", "reason": "SourceIncomplete", "message": missing} in report["problems"]


@pytest.mark.parametrize("end", ["kill", "terminate"])
async def test_the_next_host_gets_the_history_with_no_gap_and_the_triggers_that_waited(
    daemons, tmp_path, end
):
    """The next host's node has only just booted, so the history is older than its clock."""
    spec = COUNTING | {"keep": "1m", "triggers": [{"name": "t", "delay": "0s"}]}
    first = HostProcess(daemons, tmp_path, spec, analysis="0s")
    count_on(daemons, "a", wrapper=ahead(500))
    await first.reaches(holds(2))
    getattr(first.process, end)()
    await asyncio.to_thread(first.process.wait)
    await (await RawProducer.connect(daemons.node_socket("a"))).trigger("t")
    uptime = int(time.clock_gettime(time.CLOCK_BOOTTIME))
    host = first.successor(wrapper=ahead(1 - uptime))
    await host.reaches(lambda it: it.phase is Phase.RECORDING)
    content, report = await next_snapshot(host, 0)
    numbers = numbers_in(content)["a"]
    assert (numbers[0], is_whole(numbers), report["problems"]) == (0, True, [])
    packets = list(traces.packets(content))
    (sync,) = (it.remote_clock_sync for it in packets if it.HasField("remote_clock_sync"))
    theirs, ours = (
        next(it.timestamp for it in side.clocks if it.clock_id == 6)
        for side in (sync.synced_clocks[0].client_clocks, sync.synced_clocks[0].host_clocks)
    )
    times = [it.timestamp - theirs + ours for it in packets if it.HasField("for_testing")]
    (fired,) = (it.timestamp for it in packets if it.HasField("trigger"))
    assert min(times) > 0 and abs(times[-1] - fired) < 2e9
    assert max(b - a for a, b in itertools.pairwise(times)) < 1e9
    assert report["nodes"][0]["clockErrorNs"] < 20e6


@pytest.mark.parametrize("keep", ["1m", None])
async def test_a_snapshot_whose_host_was_killed_is_taken_again_or_reported(daemons, tmp_path, keep):
    spec = COUNTING | {"keep": keep, "triggers": [{"name": "t", "delay": "1h"}]}
    first = HostProcess(daemons, tmp_path, spec, analysis="0s")
    count_on(daemons, "a")
    await first.reaches(holds(0))
    await first.fire(Firing(name="t", id="1", cause="a test"))
    progress = await first.reaches(lambda it: it.triggers)
    first.process.kill()
    await asyncio.to_thread(first.process.wait)
    host = first.successor(triggers=progress.triggers)
    progress = await host.reaches(lambda it: it.artifacts or it.problems)
    if keep:
        assert numbers_in(content_of(progress.artifacts[0]))["a"][0] == 0
    else:
        assert (problems(progress), progress.triggers[0].skipped) == (
            [(None, "SnapshotSkipped")],
            1,
        )


async def test_a_node_whose_new_relay_streams_is_aligned_like_any_that_does(daemons, tmp_path):
    host = HostProcess(daemons, tmp_path, COUNTING | {"keep": "1m"}, analysis="0s")
    relay = count_on(daemons, "a")
    await host.reaches(holds(1))
    relay.terminate()
    await host.reaches(lambda it: not holds(1)(it))
    await asyncio.to_thread(relay.wait)
    daemons.relay("a", flags=["--keep-size=0"])
    await host.reaches(lambda it: it.received_bytes)
    content, report = await snapshot(host)
    assert numbers_in(content)["a"] and report["nodes"][0]["clockErrorNs"]
    assert [it["reason"] for it in report["problems"]] == ["LinkLost"]


async def test_a_stock_relay_streams_beside_stock_probes_that_outlast_a_host(daemons, tmp_path):
    stock("traced_probes")
    spec = {"mode": "Ring", "keep": "1m", "presets": ["system"]}
    first = HostProcess(daemons, tmp_path, spec, ["ours", "stock"], analysis="0s")
    daemons.relay("ours")
    daemons.probes("ours", kind="stock")
    daemons.relay("stock", "stock")
    daemons.probes("stock")
    await first.reaches(holds(3))
    content, report = await snapshot(first)
    assert [it["packets"] > 10 for it in report["nodes"]] == [True, True]
    first.process.kill()
    await asyncio.to_thread(first.process.wait)
    host = first.successor()
    await host.reaches(lambda it: it.phase is Phase.RECORDING, 60)
    content, _ = await snapshot(host)
    (ours,) = (key for key, it in traces.machine_names(content).items() if it == "ours")
    packets = (it for it in traces.packets(content) if it.machine_id == ours)
    times = [it.timestamp for it in packets if it.HasField("sys_stats")]
    assert times[-1] - times[0] > 3e9 > 3 * max(b - a for a, b in itertools.pairwise(times))
