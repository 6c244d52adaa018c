"""A flight recorder outlives its hosts: the real operator, hosts and relays, with no cluster."""

import itertools
import json

import pytest

from fleettrace.api.status import now
from fleettrace_common.timing import clocks
from tests.integration.kubelet import NUMBERS, SLOW, span_errors, stored
from tests.operator.conftest import running_operator
from tests.support import traces
from tests.support.clients import until
from tests.support.daemons import ahead

pytestmark = [pytest.mark.slow, pytest.mark.timeout(300)]


@pytest.fixture(autouse=True)
def no_analysis(cluster):
    cluster.settings.timeouts.analysis = "0s"


def triggers_of(status):
    return [it.get("trigger") for it in status.get("artifacts", ())]


async def test_it_goes_on_after_an_eviction_and_after_a_loss(kubelet, plugin):
    async with running_operator(kubelet.cluster):
        kubelet.cluster.apply(mode="Ring", triggers=[SLOW], **NUMBERS)
        first = await kubelet.records(0)
        await kubelet.trigger("a", 1)
        kubelet.change(snapshotRequests=1)
        await kubelet.status_with(lambda it: len(it["artifacts"]) == 2)
        kubelet.evict(first["hostPod"])
        second = await kubelet.records(1)
        await kubelet.trigger("b", 2)
        await kubelet.status_with(lambda it: len(it["artifacts"]) == 4)
    kubelet.lose(second["hostPod"])
    async with running_operator(kubelet.cluster):
        await kubelet.records(2)
        assert await kubelet.trigger("a", 3) == (2, 1), "maxCount holds across hosts"
        kubelet.change(stop=True)
        status = await kubelet.status_with(lambda it: it["phase"] == "Succeeded")
        await until(lambda: not kubelet.cluster.host_pod())
    assert triggers_of(status) == [None, "slow", "manual", "_handover", "slow"]
    assert status["artifacts"][4]["url"].endswith("/takeover-01/snapshots/04-slow/trace.pftrace")
    for artifact in status["artifacts"]:
        assert sorted(span_errors(stored(artifact["url"]).read_bytes())) == ["a", "b", "c"]
    assert (status["startTime"], len(kubelet.started)) == (first["startTime"], 3)
    report = json.loads(stored(status["reportUrl"]).read_text())
    assert [it["reason"] for it in report["gaps"]] == ["HostTerminated", "HostLost"]
    assert (report["gaps"], report["artifacts"]) == (
        status["recorder"]["gaps"],
        status["artifacts"],
    )
    assert [it["reason"] for it in status["nodes"]["problems"]] == ["HostReplaced"] * 2
    files = (await plugin("get", "slow", "--snapshot=3")).stdout.split()
    assert files == ["slow-03-handover.pftrace"]


async def test_a_history_outlasts_its_hosts_and_stays_aligned_on_each_ones_clock(kubelet):
    kubelet.cluster.settings.timeouts.analysis = "1m"
    async with running_operator(kubelet.cluster):
        kubelet.cluster.apply(mode="Ring", keep="5m", triggers=[SLOW | {"delay": "1h"}], **NUMBERS)
        first = await kubelet.records(0)
        began = clocks.now()
        await kubelet.trigger("a", 1)
        kubelet.clocks[None] = ahead(7000)
        kubelet.evict(first["hostPod"])
        second = await kubelet.records(1)
        assert triggers_of(second) == ["slow", "_handover"], (
            "no snapshot waits for a host that ends"
        )
        await kubelet.status_with(lambda it: it.get("analysis", {}).get("state") == "Done")
        kubelet.clocks[None] = ahead(3000)
        kubelet.lose(second["hostPod"])
        await kubelet.records(2)
        kubelet.change(snapshotRequests=1)
        status = await kubelet.status_with(lambda it: len(it["artifacts"]) == 3)
    assert status["history"]["leastSeconds"] >= 2
    url = status["artifacts"][2]["url"]
    report = json.loads(stored(url).with_name("report.json").read_text())
    assert report["problems"] == []
    errors = span_errors(content := stored(url).read_bytes(), 3000 * 10**9)
    for node in report["nodes"]:
        assert max(errors[node["name"]]) <= 2 * node["clockErrorNs"] < 10**8
    for node in "abc":
        names = (it.track_event.name for it in traces.packets(content))
        times = [int(it[2:]) for it in names if it.startswith(f"{node} ")]
        assert times[0] < began + 10**9
        assert max(b - a for a, b in itertools.pairwise(times)) < 10**9


async def test_a_ring_stored_while_no_operator_ran_is_listed(kubelet):
    async with running_operator(kubelet.cluster):
        kubelet.cluster.apply(mode="Ring", triggers=[SLOW], **NUMBERS)
        await kubelet.records(0)
    kubelet.cluster.api.delete("pods", kubelet.cluster.host_pod())
    await until(lambda: list(kubelet.store.glob("**/report.json")))
    async with running_operator(kubelet.cluster):
        status = await kubelet.records(1)
    assert triggers_of(status) == ["_handover"]
    assert status["recorder"]["gaps"][0]["reason"] == "HostTerminated"


async def test_an_endless_recorder_gets_new_hosts_and_is_not_degraded_by_that(kubelet):
    settings = kubelet.cluster.settings
    settings.limits.max_flight_recording, settings.timeouts.host_renewal = "unlimited", "5s"
    async with running_operator(kubelet.cluster):
        kubelet.cluster.apply(mode="Ring", triggers=[SLOW], duration=None, **NUMBERS)
        status = await kubelet.records(2)
    assert (status["message"], status["nodes"]["problems"]) == ("recording until it is stopped", [])
    assert [it["reason"] for it in status["recorder"]["gaps"]] == ["HostRenewed"] * 2
    assert (triggers_of(status), status["recorder"].get("until")) == (["_handover"] * 2, None)


async def test_one_of_several_hosts_is_replaced_and_keeps_the_clock_and_the_triggers(kubelet):
    async with running_operator(kubelet.cluster):
        kubelet.cluster.apply(hosts=2, mode="Ring", triggers=[SLOW], **NUMBERS)
        before = await kubelet.records(0)
        await kubelet.trigger("b", 1)
        await kubelet.status_with(lambda it: len(it["artifacts"]) == 2)
        kubelet.lose(before["hosts"][0]["pod"])
        await kubelet.status_with(lambda it: it["recorder"]["takeovers"])
    async with running_operator(kubelet.cluster):
        after = await kubelet.records(1)
        await kubelet.trigger("b", 2)
        await kubelet.status_with(lambda it: len(it["artifacts"]) == 4)
        kubelet.change(stop=True)
        status = await kubelet.status_with(lambda it: it["phase"] == "Succeeded")
    assert after["hosts"][1]["pod"] == before["hosts"][1]["pod"]
    assert [(it.get("firing"), it["host"]) for it in status["artifacts"]] == [
        (firing, host) for firing in (None, 1, 2) for host in (1, 2)
    ]
    assert [(it["host"], it["reason"]) for it in status["recorder"]["gaps"]] == [(1, "HostLost")]
    report = json.loads(stored(status["reportUrl"]).read_text())
    assert report["gaps"] == status["recorder"]["gaps"]
    traces = (stored(it["url"]).read_bytes() for it in status["artifacts"][:2])
    errors = {node: it for one in traces for node, it in span_errors(one, 1000 * 10**9).items()}
    for node in report["nodes"]:
        assert max(errors[node["name"]]) <= node["clockErrorNs"] < 10**8


async def test_of_several_hosts_only_the_one_with_a_triggers_node_fetches_a_history(kubelet):
    cluster = kubelet.cluster
    cluster.settings.limits.max_followed_nodes, cluster.settings.timeouts.analysis = 1, "1m"
    trigger = {"name": "sick", "type": "Event", "reasons": ["Sick"], "delay": "0s"}
    async with running_operator(cluster):
        cluster.apply(hosts=2, mode="Ring", keep="5m", triggers=[trigger], **NUMBERS)
        before = await kubelet.records(0)
        began = clocks.now()
        kubelet.lose(before["hosts"][1]["pod"])
        await kubelet.status_with(lambda it: it["recorder"]["takeovers"])
        event = {"reason": "Sick", "lastTimestamp": now().isoformat(), "message": "in the gap"}
        about = {"involvedObject": {"kind": "Node", "name": "c"}}
        cluster.api.put(
            "events", {"metadata": {"name": "e", "namespace": "default"}} | about | event
        )
        status = await kubelet.status_with(lambda it: it.get("analysis", {}).get("state") == "Done")
    contents = [stored(it["url"]).read_bytes() for it in status["artifacts"]]
    assert [list(span_errors(it)) for it in contents] == [[], ["c"]]
    report = json.loads(
        stored(status["analysis"]["summaryUrl"]).with_name("report.json").read_text()
    )
    ((node,), problems) = report["nodes"], report["problems"]
    assert (problems, node["name"]) == ([], "c")
    assert max(span_errors(contents[1], 1000 * 10**9)["c"]) <= node["clockErrorNs"] < 10**8
    names = [it.track_event.name for it in traces.packets(contents[1]) if it.track_event.name]
    assert int(names[0][2:]) < began + 10**9
