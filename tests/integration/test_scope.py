"""scope: Namespace on this computer's kernel, with real daemons, and pods in real cgroups."""

import asyncio
import json
import subprocess
import sys

import pytest

from fleettrace.api.status import Phase
from fleettrace_common.plan import presets
from tests.probes.test_pods import UNPRIVILEGED
from tests.support import kernel, marked, pods, trace_processor
from tests.support.clients import Consumer, config
from tests.support.daemons import as_root
from tests.support.hosts import HostProcess, problems

OURS, THEIRS, LATE = "zqours", "zqother", "zqlate"
PRESETS = ["system", "processes", "scheduling", "network", "disk", "calls"]
KINDS = ("-server", "-thread", "-brief", "-pod", "-container")
ISOLATED = 'ip link set lo up; for it in $0; do ip address add $it dev lo; done; exec "$@"'
RELEASED = """
import runpy, sys
from fleettrace_probes import catalog
declared = catalog.on_demand
catalog.on_demand = lambda *a, **k: type("Old", (declared(*a, **k),), {"keeps_to_namespace": False})
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.fixture
def node(tmp_path):
    as_root()
    with pods.Node(tmp_path / "node") as made:
        yield made


def run_pod(node, namespace, mark, address, claimed="127.0.0.2"):
    """The pod also gives itself the `claimed` address."""
    container = node.pod(f"{mark}-pod").container(f"{mark}-container")
    (folder := node.root / mark).mkdir()
    program = sys.executable, "-S", "-c", marked.PROGRAM, mark, address, "4783", folder
    isolated = "unshare", "--net", "sh", "-c", ISOLATED, f"{address} {claimed}"
    container.start(*isolated, *program, stdout=subprocess.PIPE).stdout.readline()
    container.link(namespace)


@pytest.mark.slow
@pytest.mark.alone
async def test_nothing_of_another_namespace_is_named(daemons, node, tmp_path):
    before = kernel.instances()
    run_pod(node, "shop", OURS, "192.0.2.1", claimed="192.0.2.2")
    run_pod(node, f"{THEIRS}-namespace", THEIRS, "192.0.2.2")
    host = HostProcess(daemons, tmp_path, {"scope": "Namespace", "presets": PRESETS})
    daemons.relay("a")
    daemons.probes("a", f"--host-root={node.root}", "--record-arguments", wrapper=UNPRIVILEGED)
    await host.reaches(lambda it: it.phase is Phase.RECORDING)
    await asyncio.to_thread(run_pod, node, f"{THEIRS}-namespace", f"{THEIRS}x", "192.0.2.3")
    await asyncio.to_thread(run_pod, node, "shop", LATE, "192.0.2.4")
    await asyncio.sleep(3)
    await host.stop()
    assert problems(await host.result()) == []
    assert kernel.instances() <= before

    trace, summary = host.stored("trace.pftrace"), json.loads(host.stored("summary.json"))
    everything = marked.inflated(trace) + host.stored("summary.json") + host.stored("report.json")
    assert marked.names(everything, THEIRS) == set()
    for mark in (OURS, LATE):
        assert marked.lacking(everything, mark, KINDS) == []
    assert marked.addresses(trace) == ({"192.0.2.1", "192.0.2.4"},) * 2
    assert summary["scope"] == host.report()["scope"] == "Namespace"
    assert sorted(it["pod"] for it in summary["pods"]) == [f"{LATE}-pod", f"{OURS}-pod"]
    assert {it["workload"] for it in summary["calls"]} == {f"{LATE}-pod", f"{OURS}-pod"}
    with trace_processor.opened(trace) as opened:
        assert opened.faults() == {}
        names = set(opened.column("select distinct name from thread where name is not null"))
        programs = " ".join(opened.column("select name from process where name is not null"))
    assert len({it for it in names if it.startswith("other pod ")}) >= 2
    assert "node programs" in names
    assert "kthreadd" in programs.split()
    assert not {"pytest", "fleettrace"} & {*names, *programs.split()}


@pytest.mark.slow
@pytest.mark.alone
async def test_the_search_finds_the_marker_without_a_scope(daemons, node):
    run_pod(node, f"{THEIRS}-namespace", THEIRS, "192.0.2.2")
    daemons.traced()
    daemons.start("probes", f"--host-root={node.root}", "--record-arguments")
    consumer, wanted = await Consumer.connect(daemons.consumer_socket), config(size_kb=64 << 10)
    await consumer.wait_for_source("k8s.calls")
    del wanted.data_sources[:]
    for source in presets.expand(PRESETS).values():
        wanted.data_sources.add(config=source)
    await consumer.enable(wanted)
    await asyncio.sleep(1.5)
    trace = await consumer.finish()
    assert marked.lacking(marked.inflated(trace), THEIRS, (*KINDS, "-namespace")) == []
    assert all("192.0.2.2" in it for it in marked.addresses(trace))


async def test_a_node_whose_probes_do_not_declare_the_scope_is_refused(daemons, tmp_path):
    spec = {
        "scope": "Namespace",
        "dataSources": [{"name": "linux.process_stats"}],
        "duration": "200ms",
    }
    host = HostProcess(daemons, tmp_path, spec, nodes=("new", "old"))
    for name, wrapper in (("new", ()), ("old", (sys.executable, "-c", RELEASED))):
        daemons.relay(name)
        daemons.probes(name, wrapper=wrapper)
    result = await host.result()
    assert problems(result) == [("old", "ScopeUnsupported")]
    assert "stock probes or is of an earlier release" in result.problems[0].message
    assert [(it["name"], it["recorded"]) for it in host.report()["nodes"]] == [
        ("new", True),
        ("old", False),
    ]


async def test_a_session_fails_if_its_only_node_has_the_stock_agents(daemons, tmp_path):
    as_root()
    with kernel.confinement() as confined:
        host = HostProcess(daemons, tmp_path, {"scope": "Namespace", "duration": "200ms"})
        daemons.relay("a", kind="stock")
        probes = daemons.probes("a", kind="stock", wrapper=confined)
        result = await host.result()
        probes.kill()
        probes.wait()
    assert (result.phase, result.reason) == (Phase.FAILED, "NothingRecorded")
    assert "a: its agent cannot keep to one namespace" in result.message
