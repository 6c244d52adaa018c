"""Sessions with several hosts, which talk to each other with TLS and under the chart's policies."""

import json
import subprocess

import pytest

from e2e import extras
from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import CommandError, wait_for
from e2e.sessions import download, hosts_of, kubectl
from tests.support import trace_processor, traces

values = extras.values


def test_three_hosts_make_one_timeline_and_one_summary(apply, namespace, nodes, tmp_path):
    session = apply(hosts=3, presets=["system", "scheduling"], duration="4s")
    report, status = session.report(), session.status
    assert (report["problems"], [it["host"] for it in report["nodes"]]) == ([], [1, 2, 3])
    for node, artifact in zip(nodes, status["artifacts"], strict=True):
        assert list(traces.machine_names(download(artifact["url"])).values()) == [node]
    assert [it["name"] for it in json.loads(session.stored("summary.json"))["nodes"]] == nodes
    part = tmp_path / "part.pftrace"
    command = "get", session.name, "-n", namespace, f"--node={nodes[0]},{nodes[2]}", f"--to={part}"
    kubectl("fleettrace", *command)
    with trace_processor.opened(part) as trace:
        assert trace.faults() == {}
        spans = trace.rows(
            "select min(ts), max(ts) from sched join cpu using (ucpu) group by machine_id"
        )
    # The nodes' clocks, and so those of the hosts, are 1,000 s apart.
    assert len(spans) == 2
    assert min(end for _, end in spans) - max(start for start, _ in spans) > 2e9


def test_the_plugin_snapshots_every_host(namespace, nodes, tmp_path):
    def plugin(*arguments):
        command = ["kubectl", "fleettrace", *arguments, "-n", namespace]
        return subprocess.check_output(command, cwd=tmp_path, text=True, timeout=200)

    plugin("record", "--hosts=2", "--ring", "--detach", "--name=ring")
    wait_for("the recording", lambda: "Recording" in kubectl("get", "ts", "ring", "-n", namespace))
    assert plugin("snapshot", "ring", "--to=all.pftrace") == "all.pftrace\n"
    assert sorted(traces.machine_names((tmp_path / "all.pftrace").read_bytes()).values()) == nodes


@pytest.mark.parametrize("hosts", [1, 3])
def test_a_snapshot_and_a_takeover_keep_every_node_and_open_shows_them(
    apply, namespace, nodes, hosts
):
    def stored(trigger):
        found = (it for it in session.status["artifacts"] if it.get("trigger") == trigger)
        return [download(it["url"]) for it in found]

    def nodes_in(contents):
        return sorted(name for it in contents for name in traces.machine_names(it).values())

    def host_pods():
        return {it["metadata"]["name"] for it in hosts_of(namespace)}

    session = apply(hosts=hosts, mode="Ring", triggers=[{"name": "unused"}], duration="10m")
    session.reaches("Recording")
    session.patch(snapshotRequests=1)
    wait_for("the snapshot", lambda: len(stored("manual")) == hosts)
    first = host_pods()
    kubectl("delete", "pod", "-n", NAMESPACE, max(first))
    wait_for("its successor", lambda: host_pods() - first)
    wait_for("the end of the gap", lambda: "endTime" in str(session.status["recorder"].get("gaps")))
    session.patch(stop=True)
    status = session.reaches("Succeeded")
    assert [it["reason"] for it in status["recorder"]["gaps"]] == ["HostTerminated"]
    assert (nodes_in(stored("manual")), nodes_in(stored(None))) == (nodes, nodes)
    assert len(nodes_in(stored("_handover"))) == len(nodes) // hosts
    assert nodes_in([opened(session)]) == nodes


def opened(session):
    """The trace that `open` serves to the browser."""
    command = ["kubectl", "fleettrace", "open", session.name, "-n", session.namespace]
    with subprocess.Popen([*command, "--no-browser"], stdout=subprocess.PIPE, text=True) as serving:
        try:
            url = f"{serving.stdout.readline().strip()}trace"
            return subprocess.check_output(["curl", "--silent", "--fail", url])
        finally:
            serving.terminate()


def test_the_api_server_refuses_a_wrong_number_of_hosts(apply):
    for wrong in (0, 33, "many"):
        with pytest.raises(CommandError, match="must be a number from 1 to 32, or Auto"):
            apply(hosts=wrong)
