"""Two namespaces on one node. One has a marker in every name, and the other records the node."""

import contextlib
import json
import os
import secrets
from datetime import UTC, datetime

import obstore

from e2e.cluster.chart import NAMESPACE
from e2e.cluster.commands import wait_for
from e2e.sessions import Session, created, get, kubectl, run_app
from tests.support import marked

OURS, THEIRS = "zqours", "zqother"
PRESETS = ["system", "processes", "scheduling", "network", "disk", "apps", "requests", "calls"]

_KINDS = ("-server", "-thread", "-brief", "-event", "-span", "-pod", "-container")
_PORT = 4783
_TABLES = ("pods", "threads", "intervals", "calls", "spans", "samples", "counters", "findings")
# Beside the marked program, it writes events, sends spans, and calls the last argument.
_APP = f"""
import json, secrets, socket, sys, threading, time, urllib.request
from fleettrace import sdk
def more(mark, peer):
    sdk.connect()
    while not time.sleep(0.2):
        with sdk.span(f"{{mark}}-event"):
            now = time.time_ns()
        span = dict(traceId=secrets.token_hex(16), spanId=secrets.token_hex(8))
        span |= dict(name=f"{{mark}}-span", startTimeUnixNano=now - 10**6, endTimeUnixNano=now)
        body = json.dumps(dict(resourceSpans=[dict(scopeSpans=[dict(spans=[span])])])).encode()
        headers = {{"Content-Type": "application/json", "User-Agent": "OTel-OTLP-Exporter-Test/1"}}
        url = "http://fleettrace-otlp.{NAMESPACE}.svc:4318/v1/traces"
        try:
            urllib.request.urlopen(urllib.request.Request(url, body, headers), timeout=5)
            with socket.create_connection((peer, {_PORT}), timeout=5) as connection:
                connection.send(b"get"), connection.recv(9)
            print("called", flush=True)
        except OSError:
            pass
threading.Thread(target=more, args=(sys.argv[1], sys.argv[-1]), daemon=True).start()
{marked.PROGRAM}
"""


def _run(namespace, mark, node, peer):
    name, program = f"{mark}-pod", ("-c", _APP, mark, "$(IP)", str(_PORT), "/tmp", peer)
    env = [{"name": "IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}]
    run_app(
        namespace, name, node, *program, labels={"app": mark}, env=env, name=f"{mark}-container"
    )
    wait_for("its first call", lambda: "called" in kubectl("logs", "-n", namespace, name), 600)
    return get("pod", "-n", namespace, name)["status"]["podIP"]


@contextlib.contextmanager
def running(namespace, node):
    """Our pod calls the other namespace's Service. Yields the addresses of the two pods."""
    other = f"{THEIRS}-namespace-{secrets.token_hex(3)}"
    kubectl("create", "namespace", other)
    try:
        theirs = _run(other, THEIRS, node, "$(IP)")
        name = f"--name={THEIRS}-service"
        kubectl("expose", "pod", f"{THEIRS}-pod", "-n", other, name, f"--port={_PORT}")
        service = get("service", "-n", other, f"{THEIRS}-service")["spec"]["clusterIP"]
        yield _run(namespace, OURS, node, service), theirs
    finally:
        for it in (namespace, other):
            kubectl("delete", "pods", "--all", "-n", it, "--wait=false")
        kubectl("delete", "namespace", other, "--wait=false")


def oom_event(node, reason):
    """A node's Event that names the other namespace's process, for as long as this lasts."""
    metadata = {"name": f"{THEIRS}-{secrets.token_hex(4)}", "namespace": "default"}
    body = {"apiVersion": "v1", "kind": "Event", "metadata": metadata, "reason": reason}
    body["involvedObject"] = {"kind": "Node", "name": node}
    body["lastTimestamp"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    return created(body | {"message": f"victim process: {THEIRS}-victim"})


def outputs(session: Session, *, tables=False):
    """Every byte that a finished session has stored or said, with its traces inflated."""
    status = session.reaches("Succeeded")
    bucket = obstore.store.from_url(
        os.environ["E2E_STORE_URL"], client_options={"allow_http": True}
    )
    paths = [it["path"] for it in bucket.list(f"{session.namespace}/{session.name}/").collect()]
    stored = {it: bytes(bucket.get(it).bytes()) for it in paths}
    found = [marked.inflated(it) if key.endswith(".pftrace") else it for key, it in stored.items()]
    about = f"--field-selector=involvedObject.uid={session.uid}"
    said = [json.dumps(status), json.dumps(get("events", "-n", session.namespace, about))]
    plugin, name = "fleettrace", (session.name, "-n", session.namespace)
    if tables:
        said.append(kubectl(plugin, "analyze", *name, "-o=html"))
        said += (kubectl(plugin, "query", *name, "-o=csv", f"FROM {it}") for it in _TABLES)
    return b"\n".join([*found, *(it.encode() for it in said)])


def assert_only_the_scope_hides_them(apply, namespace, node, presets, seconds, *, tables):
    """Record the node with both scopes at once. Returns the outputs with Namespace and Cluster."""
    reason = f"Killed{secrets.token_hex(3)}"
    with running(namespace, node) as (our_address, their_address):
        spec = {"target": {"nodeNames": [node]}, "presets": presets, "duration": "10m"}
        selected = {"nodeNames": [node], "podSelector": {"matchLabels": {"app": OURS}}}
        trigger = {"name": "oom", "type": "Event", "reasons": [reason], "action": "Stop"}
        ring = {"target": selected, "mode": "Ring", "keep": "5m"}
        ring["triggers"] = [trigger | {"delay": f"{seconds}s"}]
        whole, scoped = apply(**spec, scope="Cluster"), apply(**spec, scope="Namespace")
        kept = apply(**spec | ring, scope="Namespace")
        for it in (whole, scoped, kept):
            it.kubectl("wait", "--for=condition=Recording", "--timeout=6m")
        with oom_event(node, reason):
            kept.kubectl("wait", "--for=condition=Recording=False", "--timeout=6m")
        for it in (whole, scoped):
            it.patch(stop=True)
        for it in (whole, scoped, kept):
            it.kubectl("wait", "--for=condition=Complete", "--timeout=6m")
    for it in (scoped, kept):
        everything = outputs(it, tables=tables and it is scoped)
        assert marked.names(everything, THEIRS) == set()
        assert marked.lacking(everything, OURS, _KINDS) == []
        assert marked.addresses(it.trace()) == ({our_address},) * 2
        assert it.status["scope"] == it.report()["scope"] == "Namespace"
    in_full = outputs(whole)
    assert marked.lacking(in_full, THEIRS, (*_KINDS, "-victim", "-namespace")) == []
    assert all(their_address in it for it in marked.addresses(whole.trace()))
    return outputs(scoped), in_full
