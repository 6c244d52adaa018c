"""Starting and ending the cluster's processes."""

import contextlib
import json
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

from e2e.cluster import cgroups, images, init, layout, pki, seaweedfs
from e2e.cluster.commands import run, wait_for
from e2e.cluster.layout import BIN, LOGS, NODES, ROOT, STATE
from fleettrace_probes.ftrace import tracefs

_PROCESS = STATE / "process.json"
_ENVIRONMENT = STATE / "env.json"
_BUCKET_TO_MAKE = STATE / "bucket-to-make.json"


def start() -> None:
    print("Starting the cluster", flush=True)
    LOGS.mkdir()
    keys = seaweedfs.prepare(STATE / "bucket")
    cgroups.create()
    with (
        socket.create_server(("127.0.0.1", 0)) as api,
        socket.create_server(("127.0.0.1", 0)) as s3,
    ):
        pki.write_all(api.getsockname()[1])
        endpoint = f"http://127.0.0.1:{s3.getsockname()[1]}"
        fds = [api.fileno(), s3.fileno()]
        pid = init.start(
            LOGS / "hub.log",
            *("unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"),
            *(sys.executable, "-m", "e2e.cluster.hub", *map(str, fds)),
            cwd=ROOT,
            # SeaweedFS would prefer an earlier cluster's keys, which a shell may still have.
            env={name: it for name, it in os.environ.items() if not name.startswith("AWS_")},
            stdin=subprocess.DEVNULL,
            pass_fds=fds,
            start_new_session=True,
        )
    _PROCESS.write_text(json.dumps([pid, _birth(pid)]))
    _BUCKET_TO_MAKE.write_text(json.dumps([endpoint, keys]))
    remember(KUBECONFIG=str(STATE / "kubeconfig"), AWS_EC2_METADATA_DISABLED="true")
    nodes = [f"node/{node.name}" for node in NODES]
    wait_for("the nodes", lambda: run("kubectl", "wait", "--for=condition=Ready", *nodes), 180)
    _publish("kube-dns", 53, ["UDP", "TCP"], clusterIP=layout.DNS_SERVICE)
    images.load(layout.PAUSE_IMAGE)


def add_bucket() -> None:
    """Make the bucket and its Service once, and put its keys into the environment."""
    if not _BUCKET_TO_MAKE.exists():
        return
    endpoint, keys = json.loads(_BUCKET_TO_MAKE.read_text())
    seaweedfs.create_bucket(endpoint, layout.BUCKET, keys)
    _publish("bucket", layout.BUCKET_PORT, ["TCP"])
    remember(
        AWS_ENDPOINT_URL=endpoint,
        AWS_REGION=seaweedfs.REGION,
        E2E_STORE_URL=f"s3://{layout.BUCKET}",
        E2E_STORE_ENDPOINT=layout.BUCKET_URL,
        **keys,
    )
    _BUCKET_TO_MAKE.unlink()


def _publish(name: str, port: int, protocols: list[str], **spec: str) -> None:
    """Make a Service that leads to a port of the hub."""
    ports = [{"name": it.lower(), "port": port, "protocol": it} for it in protocols]
    metadata = {"name": name, "labels": {"kubernetes.io/service-name": name}}
    service = {"apiVersion": "v1", "kind": "Service", "spec": {"ports": ports, **spec}}
    endpoints = {
        "apiVersion": "discovery.k8s.io/v1",
        "kind": "EndpointSlice",
        "addressType": "IPv4",
        "endpoints": [{"addresses": [layout.HUB_ADDRESS]}],
        "ports": ports,
    }
    for body in (service, endpoints):
        manifest = json.dumps(body | {"metadata": metadata})
        run("kubectl", "create", "--namespace=kube-system", "-f", "-", input=manifest)


def remember(**variables: str) -> None:
    """Add to the cluster's environment, which .cluster/env gives to a shell, and take it up."""
    known = json.loads(_ENVIRONMENT.read_text()) if _ENVIRONMENT.exists() else {}
    known |= variables
    _ENVIRONMENT.write_text(json.dumps(known))
    # E2E_IMAGE in a shell would mean a cluster other than this one.
    public = {name: it for name, it in known.items() if not name.startswith("E2E_")}
    exports = [f"export {name}={shlex.quote(value)}\n" for name, value in public.items()]
    (STATE / "env").write_text("".join(exports) + f'export PATH={shlex.quote(str(BIN))}:"$PATH"\n')
    os.environ.update(known, PATH=f"{BIN}:{os.environ['PATH']}")


def running() -> int | None:
    """The pid of the process that holds the cluster, if it is still that process."""
    if not _PROCESS.exists():
        return None
    pid, birth = json.loads(_PROCESS.read_text())
    return int(pid) if _birth(pid) == birth else None


def hub_process() -> Path:
    """Its directory in /proc."""
    holder = running()
    (hub,) = Path(f"/proc/{holder}/task/{holder}/children").read_text().split()
    return Path("/proc", hub)


def end() -> None:
    if pid := running():
        # The hub is the first process of its namespace, so it is the last of them to be gone.
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            os.kill(int(child), signal.SIGKILL)
        wait_for("the cluster to end", lambda: not running(), 60)
        tracefs.remove_abandoned()
    cgroups.remove()
    if STATE.exists():
        shutil.rmtree(STATE)


def _birth(pid: int) -> str | None:
    with contextlib.suppress(OSError):
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()
        if state != "Z":
            return fields[18]
    return None
