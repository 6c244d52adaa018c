"""`kubectl fleettrace`, through kubectl, for users who have no keys to the store."""

import json
import os
import re
import signal
import subprocess

import obstore
import pytest

from e2e.cluster import chart
from e2e.cluster.commands import wait_for
from e2e.cluster.layout import ROOT
from e2e.sessions import LABEL, PICKED, get, kubectl
from fleettrace_cli.kubectl import cluster
from fleettrace_common import control
from tests.support import traces


@pytest.fixture
def options(tmp_path):
    env = {key: it for key, it in os.environ.items() if not key.startswith(("AWS_", "E2E_"))}
    return {"cwd": tmp_path, "env": env, "text": True}


@pytest.fixture
def plugin(namespace, options):
    def run(*arguments, code=0):
        command = ["kubectl", "fleettrace", *arguments, "-n", namespace]
        done = subprocess.run(command, capture_output=True, timeout=400, check=False, **options)
        assert done.returncode == code, done.stdout + done.stderr
        assert "\x1b" not in done.stdout + done.stderr
        return done

    return run


def deploy(namespace, name):
    image = f"--image={os.environ['E2E_IMAGE']}"
    kubectl("create", "deployment", name, "-n", namespace, image, "--", "sleep", "600")
    kubectl("rollout", "status", "deployment", name, "-n", namespace)
    return get("pods", "-n", namespace, "-l", f"app={name}")["items"][0]["spec"]["nodeName"]


def test_record_goes_from_a_deployment_to_a_file(plugin, namespace, tmp_path):
    node = deploy(namespace, "checkout")
    done = plugin("record", "deploy/checkout", "--no-follow", "-d", "2s", "--name", "first")
    assert done.stdout == "first.pftrace\n"
    assert re.search(rf"Recording: .*\nNODE +STATE +BYTES.*\n{node} +OK ", done.stderr, re.DOTALL)
    traces.assert_recorded((tmp_path / "first.pftrace").read_bytes(), [node])
    assert "choose another name" in plugin("record", "--name", "first", code=1).stderr
    assert (
        f'"second" not found in the namespace {namespace}' in plugin("get", "second", code=1).stderr
    )
    assert "does not match" in plugin("record", "--node-selector=no=such", code=1).stderr
    assert plugin("record", "--dry-run=server").stdout.endswith("created (server dry run)\n")
    assert len(get("ts", "-n", namespace)["items"]) == 2


def test_ctrl_c_stops_and_keeps_the_trace(namespace, options, nodes, tmp_path):
    command = ["kubectl", "fleettrace", "record", "-n", namespace, "-d", "1h", "--to", "kept"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True, **options) as it:
        assert any(line.startswith("Recording") for line in it.stderr)
        os.killpg(it.pid, signal.SIGINT)
        assert ("until it was stopped" in it.stderr.read(), it.wait()) == (True, 0)
    assert sorted(traces.machine_names((tmp_path / "kept").read_bytes()).values()) == nodes


@pytest.mark.alone
def test_a_detached_ring_is_watched_snapshotted_stopped_and_attached(plugin, nodes, tmp_path):
    created = plugin("record", "--ring", "--detach", "--name=r", f"--node-selector={LABEL}=picked")
    assert created.stdout == "tracesession.fleettrace.dev/r created\n"
    wait_for("its nodes", lambda: len(re.findall(r" OK .*us", plugin("status", "r").stdout)) == 2)
    assert "has no trace" in plugin("get", "r", code=1).stderr
    assert plugin("snapshot", "r").stdout == "r-01-manual.pftrace\n"
    assert len(traces.machine_names((tmp_path / "r-01-manual.pftrace").read_bytes())) == 2
    shown = json.loads(plugin("status", "ts/r", "-o", "json").stdout)
    assert [it["name"] for it in shown["report"]["nodes"]] == nodes[:2]
    assert shown["status"]["triggers"][0]["fired"] == 1
    plugin("stop", "r")
    assert plugin("attach", "r").stdout == "r.pftrace\n"
    assert plugin("get", "r", "--all").stdout.split() == ["r.pftrace", "r-01-manual.pftrace"]


def test_only_a_reader_gets_a_trace_and_only_a_whole_one(plugin, apply, namespace, tmp_path):
    session, other = (apply(target=PICKED, duration="1s") for _ in range(2))
    content, name = session.trace(), session.name
    binding = ("--clusterrole=fleettrace-viewer", "--user=reader")
    kubectl("create", "rolebinding", "reader", "-n", namespace, *binding)
    assert "forbidden" in plugin("get", name, "--as=stranger", code=1).stderr
    path, (artifact,) = session.status["download"]["path"], session.status["artifacts"]
    with cluster.connected(["--as=stranger"], namespace) as api:
        for key in ("", "guess", other.reaches("Succeeded")["download"]["key"]):
            for wanted in ("report", f"artifacts/{artifact['sha256']}"):
                request = api.opened("GET", f"{path}/{wanted}", {control.KEY_HEADER: key})
                with pytest.raises(cluster.PluginError, match="not its key"), request:
                    pass
    assert list(tmp_path.iterdir()) == []
    plugin("get", name, "--as=reader", "--to=mine")
    assert (tmp_path / "mine").read_bytes() == content
    store = os.environ["E2E_STORE_URL"].rstrip("/")
    bucket = obstore.store.from_url(store, client_options={"allow_http": True})
    bucket.put(artifact["url"].removeprefix(f"{store}/"), content[:-1] + b"?")
    assert "is not what was stored" in plugin("get", name, "--to=mine", code=1).stderr
    assert [it.read_bytes() for it in tmp_path.iterdir()] == [content]


def test_completion_offers_commands_flags_and_sessions(apply, namespace):
    def offered(*words):
        return kubectl("__complete", "fleettrace", *words).split()[:-1]

    session = apply(stop=True)
    assert offered("s") == ["stop", "snapshot", "status"]
    assert offered("a") == ["attach", "analyze"]
    assert offered("record", "-p", "sc") == ["scheduling"]
    assert offered("get", "--sn") == ["--snapshot"]
    assert offered("get", "-n", namespace, "") == [session.name]


@pytest.mark.slow
def test_the_commands_in_the_recipes(namespace, options):
    deploy(namespace, "checkout")
    script = "".join(
        re.findall(r"```sh\n(.*?)```", (ROOT / "docs/diagnose/recipes.md").read_text(), re.DOTALL)
    )
    prelude = f"""kubectl() {{
        case "$2" in
        open) command kubectl fleettrace get "${{@:3}}" -n {namespace} ;;
        *) command kubectl "${{@/#examples/{ROOT}/examples}}" -n {namespace} ;;
        esac
    }}\n"""
    assert script.count("kubectl fleettrace") > 8
    subprocess.run(
        ["bash", "-ec", prelude + re.sub(r"-d \w+", "-d 2s", script)], check=True, **options
    )


@pytest.mark.slow
@pytest.mark.own_chart
def test_doctor_names_what_fails_and_how_to_mend_it(plugin, installer, namespace, nodes):
    def results(code):
        checks = json.loads(plugin("doctor", "-o", "json", code=code).stdout)["checks"]
        assert all(it["cure"] for it in checks if it["result"] == "FAILED")
        return {it["check"]: it["result"] for it in checks}

    installer({"stores": {"default": chart.store(), "wrong": chart.store() | {"url": "s3://x/y"}}})
    sound = dict.fromkeys(("CRD", "operator", "agents", "scope", "limits", "store default"), "ok")
    assert results(1) == sound | {"nodes": "ok", "store wrong": "FAILED"}
    installer({"agents": {"probes": {"tracefs": ""}}})
    assert results(1) == sound | {f"node {it}": "FAILED" for it in nodes}
    installer({})
    assert results(0) == sound | {"nodes": "ok"}
    assert get("ts", "-n", namespace)["items"] == []
