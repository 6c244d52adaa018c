"""Questions about stored traces, from a venv with only the plugin, and with a viewer's rights."""

import json
import os
import subprocess
import sys
from pathlib import Path

import obstore
import pytest

from e2e import extras, stages
from e2e.cluster.commands import CommandError, run, wait_for
from e2e.cluster.layout import ROOT
from e2e.sessions import created, get, kubectl, run_app
from e2e.test_spans import run_sender
from tests.support import traces

values = extras.values

BUSY = "import itertools\nfor _ in itertools.count(): pass"
THROTTLED = """SELECT namespace || '/' || pod AS pod, sum(seconds) AS s FROM intervals
WHERE state = 'Throttled' GROUP BY ALL"""
NOTEBOOK = """
import sys
from kubectl_fleettrace import traces
with traces.open(sys.argv[1], namespace=sys.argv[2]) as trace:
    print(len(trace.summary.nodes), trace.sql("SELECT count(DISTINCT node) FROM pods").fetchall())
"""


@pytest.fixture(scope="session")
def venv(tmp_path_factory):
    """The `bin` of a venv with the plugin's own wheel, and with nothing that had to be compiled."""
    top, uv = tmp_path_factory.getbasetemp().parent, Path(sys.executable).with_name("uv")
    with stages.locked(top / "plugin.lock"):
        if not (top / "plugin/bin/kubectl-fleettrace").exists():
            run(uv, "venv", "--clear", "--python", sys.executable, top / "plugin")
            run(uv, "build", "--wheel", "--out-dir", top, ROOT / "packaging/plugin")
            (wheel,) = top.glob("kubectl_fleettrace-*.whl")
            only_wheels = "--only-binary=:all:", "-c", ROOT / "constraints.txt"
            run(uv, "pip", "install", "--python", top / "plugin", *only_wheels, f"{wheel}[query]")
    return top / "plugin/bin"


@pytest.fixture
def plugin(venv, namespace, tmp_path):
    """Runs the plugin as the user `viewer` or `author`, who have those roles in the namespace."""
    for role in ("viewer", "author"):
        binding = f"--clusterrole=fleettrace-{role}", f"--user={role}"
        kubectl("create", "rolebinding", role, "-n", namespace, *binding)
    hidden = ("AWS_", "E2E_", "PYTHONPATH")
    env = {key: it for key, it in os.environ.items() if not key.startswith(hidden)}
    env |= {"PATH": f"{venv}:{env['PATH']}", "FLEETTRACE_CACHE": str(tmp_path / "cache")}

    def start(*arguments, user="viewer", where=namespace):
        command = ["kubectl", "fleettrace", *arguments, "-n", where, f"--as={user}"]
        return subprocess.Popen(command, stdout=-1, stderr=-1, cwd=tmp_path, env=env, text=True)

    def printed(*arguments, code=0, **options):
        process = start(*arguments, **options)
        stdout, stderr = process.communicate(timeout=300)
        assert process.returncode == code, stdout + stderr
        return json.loads(stdout) if "-o=json" in arguments else stdout + stderr

    printed.start, printed.env = start, env
    return printed


def stored_files(namespace):
    bucket = obstore.store.from_url(
        os.environ["E2E_STORE_URL"], client_options={"allow_http": True}
    )
    return [it["path"] for it in bucket.list(namespace).collect()]


@pytest.mark.parametrize("hosts", [2, pytest.param(1, marks=pytest.mark.slow)])
def test_every_question_is_answered_also_after_the_session_is_deleted(
    apply, plugin, venv, namespace, nodes, tmp_path, hosts
):
    labels, limit = {"app": "chosen"}, {"limits": {"cpu": "50m"}}
    run_app(namespace, "busy", nodes[0], "-c", BUSY, labels=labels, resources=limit)
    run_sender(namespace, "sender", nodes[1], "chosen")
    target = {"podSelector": {"matchLabels": labels}}
    session = apply(
        target=target, presets=["system", "scheduling", "requests"], duration="6s", hosts=hosts
    )
    session.reaches("Succeeded")
    kubectl("delete", "pods", "--all", "-n", namespace, "--wait=false")
    summary = plugin("analyze", session.name, "-o=json", "--fail-on=CpuThrottled", code=3)
    (busy,) = (it for it in summary["pods"] if (it["namespace"], it["pod"]) == (namespace, "busy"))
    throttled = {it["pod"]: it["s"] for it in plugin("query", session.name, THROTTLED, "-o=json")}
    assert throttled[f"{namespace}/busy"] == pytest.approx(busy["throttledSeconds"], rel=0.01)
    spans = plugin("query", session.name, "-o=json", "SELECT DISTINCT trace_id FROM spans")
    # On a busy machine, so few spans may arrive that the summary has them all.
    slowest = {it["traceId"] for it in summary["requests"]}
    wanted = min((it["trace_id"] for it in spans), key=slowest.__contains__)

    session.kubectl("delete")
    (listed,) = plugin("traces", "-o=json")["items"]
    trace = listed["id"]
    assert (listed["session"], listed["hosts"], listed["nodes"]) == (session.name, hosts, 2)
    request = plugin("analyze", trace, f"--request={wanted}", "-o=json")
    assert (request["traceId"], request["hops"][0]["node"]) == (wanted, nodes[1])
    part = f"--pod={namespace}/busy", "--start=1s", "--end=4s"
    plugin("get", trace, *part, "--to=part.pftrace")
    content = (tmp_path / "part.pftrace").read_bytes()
    assert list(traces.machine_names(content).values()) == nodes[:1]
    with plugin.start("open", session.name, *part, "--no-browser") as serving:
        url = serving.stdout.readline().strip()
        served = subprocess.check_output(["curl", "--silent", "--fail", f"{url}trace"])
        serving.terminate()
        assert "busy was throttled" in serving.stderr.read()
    assert served.endswith(content)
    compared = plugin("analyze", trace, "--compare=part.pftrace", "-o=json")
    # A finding about a node has no pod, and one that is gone has nothing after.
    changes = {(it["change"], it.get("after", {}).get("pod")) for it in compared["findings"]}
    assert (compared["before"]["nodes"], ("Remains", "busy") in changes) == (1, True)
    notebook = [venv / "python", "-c", NOTEBOOK, trace, namespace]
    assert subprocess.check_output(notebook, env=plugin.env, text=True) == "2 [(2,)]\n"

    assert "forbidden" in plugin("delete", trace, code=1)
    assert "forbidden" in plugin("traces", user="stranger", code=1)
    assert "forbidden" in plugin("get", trace, where="default", code=1)
    admin = ["kubectl", "fleettrace", "get", trace, "-n", "default"]
    with pytest.raises(CommandError, match="is stored for the namespace default"):
        run(*admin)
    wait_for("the host to end", lambda: not session.host_pod())
    assert plugin("delete", trace, user="author") == f"{trace} deleted\n"
    assert stored_files(namespace) == []
    assert get("tracequestions,tracedeletions", "-n", namespace)["items"] == []


def test_record_fails_on_a_finding_and_kubectl_alone_can_ask(plugin, namespace, nodes):
    run_app(namespace, "busy", nodes[2], "-c", BUSY, resources={"limits": {"cpu": "50m"}})
    flags = f"--node={nodes[2]}", "-d=3s", "--name=load", "--fail-on=own"
    said = plugin("record", *flags, user="author", code=3)
    kubectl("delete", "pods", "--all", "-n", namespace, "--wait=false")
    assert f"Failed by --fail-on: CpuThrottled: {namespace}/busy was throttled" in said
    assert f"To see it: kubectl fleettrace open load -n {namespace} --as=author\n" in said
    assert "Note:" not in said
    metadata = {"name": "q", "namespace": namespace}
    head = {"apiVersion": "fleettrace.dev/v1alpha1", "kind": "TraceQuestion", "metadata": metadata}
    with created(head | {"spec": {"ask": "List"}}):
        question = "tracequestion/q", "-n", namespace
        kubectl("wait", *question, "--for=jsonpath={.status.phase}=Succeeded")
        assert [it["session"] for it in get(*question)["status"]["traces"]] == ["load"]
        with pytest.raises(CommandError, match="the spec cannot change"):
            kubectl("patch", *question, "--type=merge", "-p", '{"spec": {"session": "a"}}')
