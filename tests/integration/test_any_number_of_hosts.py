"""What a user does with a session works the same with one host as with three."""

import asyncio
import gzip
import io
import json
import time

import aiohttp
import pytest

from fleettrace_common.wire.pprof_pb2 import Profile
from fleettrace_operator.state import pods
from tests.cli.test_open import get
from tests.integration.kubelet import NUMBERS, SLOW, span_errors, stored
from tests.operator.cluster import running_status
from tests.operator.conftest import running_operator
from tests.profiler import printing
from tests.support import otlp, trace_processor
from tests.support.clients import until
from tests.support.daemons import free_port

pytestmark = [pytest.mark.slow, pytest.mark.timeout(300), pytest.mark.parametrize("hosts", [1, 3])]

NODES = ["a", "b", "c"]
MS = 10**6


def aligned_nodes(content, hosts):
    """The nodes whose apps are in this trace. The first host's clock must be that of them all."""
    errors = span_errors(content, 0 if hosts == 1 else 1000 * 10**9)
    assert max(map(max, errors.values())) < 100 * MS
    return sorted(errors)


@pytest.fixture
async def receiver(kubelet, daemons, tmp_path):
    """Starts the real OTLP receiver as a pod, and returns a function that sends it spans."""
    settings, control, http = kubelet.cluster.settings, free_port(), f"127.0.0.1:{free_port()}"
    settings.has_receiver, settings.timeouts.late_spans = True, "1s"

    async def start():
        await until(lambda: kubelet.cluster.api.all("secrets"))
        (token := tmp_path / "token").write_bytes(kubelet.token)
        flags = f"--http={http}", f"--control=127.0.0.1:{control}", f"--token-file={token}"
        daemons.start("otlp", *flags)
        container = {"name": "receiver", "ports": [{"name": "control", "containerPort": control}]}
        labels = {pods.ROLE_LABEL: pods.RECEIVER}
        pod = {
            "metadata": {"name": "receiver", "namespace": "ops", "labels": labels},
            "spec": {"nodeName": "a", "containers": [container]},
            "status": running_status("receiver"),
        }
        kubelet.cluster.api.put("pods", pod)
        return send

    async def send(*resources):
        body, url = io.BytesIO(otlp.request(*resources)), f"http://{http}/v1/traces"
        async with aiohttp.request("POST", url, data=body, headers=otlp.PROTOBUF) as answer:
            assert answer.status == 200

    return start


async def test_a_request_across_the_nodes_is_recorded_once_and_explained(
    hosts, kubelet, receiver, plugin, tmp_path
):
    for node in NODES:
        kubelet.cluster.put_pod(f"pod-{node}", node)
    sources = [*NUMBERS["dataSources"], {"name": "otlp.spans"}]
    async with running_operator(kubelet.cluster):
        send = await receiver()
        kubelet.cluster.apply(hosts=hosts, dataSources=sources)
        await kubelet.reaches("Recording")
        await asyncio.sleep(0.2)
        start = time.time_ns() - 100 * MS
        front = otlp.span("GET /", start, start + 90 * MS, kind="server")
        order = otlp.span("order", start + 10 * MS, start + 80 * MS, front, "server")
        price = otlp.span("price", start + 20 * MS, start + 70 * MS, order, "server")
        await send(
            *(
                otlp.resource([it], it.name, node, pod_name=f"pod-{node}", namespace_name="shop")
                for node, it in zip(NODES, (front, order, price), strict=True)
            )
        )
        kubelet.change(stop=True)
        status = await kubelet.reaches("Succeeded")
    assert (status["nodes"]["summary"], status["nodes"]["problems"]) == ("3/3", [])
    counts = json.loads(stored(status["reportUrl"]).read_text())["spans"]
    assert (counts["recorded"], counts["others"], counts["loss"]) == (3, 0, {})
    await plugin("get", "slow", "--to=joined")
    with trace_processor.opened((tmp_path / "joined").read_bytes()) as trace:
        assert trace.faults() == {}
        of_requests = "extract_arg(arg_set_id, 'debug.trace_id') is not null"
        spans = trace.rows(f"select name, ts, dur from slice where {of_requests} order by ts")
    assert [it[0] for it in spans] == ["GET /", "order", "price"]
    assert [it[2] for it in spans] == pytest.approx([90 * MS, 70 * MS, 50 * MS], rel=0.01)
    shown = (await plugin("analyze", "slow", f"--request={front.trace_id.hex()}")).stdout
    assert all(f"pod-{node}" in shown for node in NODES), shown


async def test_the_profile_has_every_nodes_samples(hosts, kubelet, daemons, plugin, tmp_path):
    settings = kubelet.cluster.settings
    settings.has_profiler = True
    settings.profiler_pod = {"metadata": {"labels": {}}, "spec": {"containers": []}}
    (daemons.directory / "failures").write_text("0")
    for node in NODES:
        socket = {"PERFETTO_PRODUCER_SOCK_NAME": daemons.node_socket(node)}
        daemons.start("profiler", f"--program={printing.__file__}", **socket)
    async with running_operator(kubelet.cluster):
        kubelet.cluster.apply(hosts=hosts, duration="1s", dataSources=[{"name": "otel.profiles"}])
        status = await kubelet.reaches("Succeeded")
    assert (status["nodes"]["summary"], status["nodes"]["problems"]) == ("3/3", [])
    await plugin("get", "slow", "--to=joined")
    with trace_processor.opened((tmp_path / "joined").read_bytes()) as trace:
        samples = trace.column(
            "select count(*) from perf_sample join thread using (utid) group by machine_id"
        )
    assert len(samples) == 3
    async with plugin.start("analyze", "slow", "-o", "pprof") as analyzing:
        profile = Profile.FromString(gzip.decompress((await analyzing.communicate())[0]))
    assert sum(it.values[0] for it in profile.samples) == sum(samples)


async def test_a_snapshot_has_every_node_and_opens_in_the_browser(hosts, kubelet, plugin):
    async with running_operator(kubelet.cluster):
        kubelet.cluster.apply(hosts=hosts, mode="Ring", triggers=[SLOW], **NUMBERS)
        await kubelet.records(0)
        await asyncio.sleep(0.3)
        await kubelet.trigger("c", 1)
        status = await kubelet.status_with(lambda it: "summaryUrl" in it.get("analysis", {}))
        assert [it["trigger"] for it in status["artifacts"]] == ["slow"] * hosts
        kubelet.change(snapshotRequests=1)
        status = await kubelet.status_with(lambda it: len(it["artifacts"]) == 2 * hosts)
        assert kubelet.counts() == {"slow": (1, 0), "manual": (1, 0)}
        for flags, nodes in ((["--snapshot=1"], NODES), (["--snapshot=2", "--node=b"], ["b"])):
            assert aligned_nodes(await opened(plugin, *flags), hosts) == nodes
    assert (status["phase"], status["nodes"]["problems"]) == ("Recording", [])


async def opened(plugin, *flags):
    """The trace that the Perfetto UI gets from `open`."""
    async with plugin.start("open", "slow", "--no-browser", *flags) as serving:
        link = (await serving.stdout.readline()).decode().strip()
        assert link.startswith("http://127.0.0.1:"), await serving.stderr.read()
        return await asyncio.to_thread(get, f"{link}trace")


@pytest.mark.parametrize(("fault", "reason"), [("evict", "HostTerminated"), ("lose", "HostLost")])
async def test_a_new_host_takes_over(hosts, fault, reason, kubelet, plugin):
    async with running_operator(kubelet.cluster):
        kubelet.cluster.apply(hosts=hosts, mode="Ring", triggers=[SLOW], **NUMBERS)
        before = await kubelet.records(0)
        getattr(kubelet, fault)(before["hostPod"])
        after = await kubelet.records(1)
        await kubelet.status_with(lambda it: it["nodes"]["summary"] == "3/3")
        await kubelet.trigger("a", 1)
        await kubelet.status_with(
            lambda it: [f.get("trigger") for f in it["artifacts"]].count("slow") == hosts
        )
        kubelet.change(stop=True)
        status = await kubelet.reaches("Succeeded")
        await until(lambda: not kubelet.cluster.host_pod())
    assert after["hostPod"].endswith("-t1")
    assert (len(kubelet.started), status["startTime"]) == (hosts + 1, before["startTime"])
    handovers = ["_handover"] * (fault == "evict")
    triggers = [it.get("trigger") for it in status["artifacts"]]
    assert triggers == [*[None] * hosts, *handovers, *["slow"] * hosts]
    gaps = json.loads(stored(status["reportUrl"]).read_text())["gaps"]
    assert ([it["reason"] for it in gaps], gaps) == ([reason], status["recorder"]["gaps"])
    assert [it["reason"] for it in status["nodes"]["problems"]] == ["HostReplaced"]
    assert aligned_nodes(await opened(plugin), hosts) == NODES
