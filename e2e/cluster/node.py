"""A node's first process: its mounts, containerd and the kubelet.

Usage: python -m e2e.cluster.node NAME, in new namespaces. The node's directory is its /var/lib.
"""

import json
import os
import socket
import sys
from pathlib import Path

from e2e.cluster import cgroups, init, programs
from e2e.cluster.commands import run, wait_for
from e2e.cluster.layout import BIN, NODES, PAUSE_IMAGE, Node

_OWN = Path("/var/lib")
_SOCKET = _OWN / "containerd.sock"

# The kubelet insists on these, and they are the whole machine's. It is shown files that have them.
_GLOBAL_SETTINGS = {
    "vm/overcommit_memory": 1,
    "vm/panic_on_oom": 0,
    "kernel/panic": 10,
    "kernel/panic_on_oops": 1,
    "kernel/keys/root_maxkeys": 1000000,
    "kernel/keys/root_maxbytes": 25000000,
}

_CONTAINERD = f"""
version = 3
imports = []
disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.nri.v1.nri"]
[grpc]
address = "{_SOCKET}"
[plugins."io.containerd.cri.v1.images".pinned_images]
sandbox = "{PAUSE_IMAGE}"
[plugins."io.containerd.cri.v1.runtime"]
restrict_oom_score_adj = true
disable_apparmor = true
[plugins."io.containerd.cri.v1.runtime".cni]
bin_dirs = ["{programs.CNI_PLUGINS}"]
conf_dir = "{_OWN}/net.d"
"""


def main(node: Node) -> None:
    socket.sethostname(node.name)
    _configure(node)
    _mount(node)
    env = {"PATH": f"{_OWN}/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
    init.start(
        _OWN / "log/containerd.log", "containerd", f"--config={_OWN}/containerd.toml", env=env
    )
    wait_for("containerd", _SOCKET.exists)
    init.start(
        _OWN / "log/kubelet.log",
        "kubelet",
        f"--config={_OWN}/kubelet.json",
        f"--kubeconfig={_OWN}/kubeconfig",
        f"--node-ip={node.address}",
        f"--node-labels=pool={node.pool}",
        env=env,
    )
    init.reap_forever()


def _configure(node: Node) -> None:
    for name in ("bin", "log", "net.d"):
        (node.directory / name).mkdir()
    ipam = {"type": "host-local", "subnet": node.pod_network, "routes": [{"dst": "0.0.0.0/0"}]}
    network = {"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "ptp", "ipam": ipam}]}
    kubelet = {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "containerRuntimeEndpoint": f"unix://{_SOCKET}",
        "authentication": {"x509": {"clientCAFile": f"{_OWN}/ca.crt"}},
        "volumePluginDir": f"{_OWN}/volume-plugins",
        "resolvConf": "",
        "failCgroupV1": False,
        "failSwapOn": False,
        "makeIPTablesUtilChains": False,
        "oomScoreAdj": 0,
        # The disk is the machine's, and a collected image could not be pulled again.
        "evictionHard": {"nodefs.available": "0%"},
        "imageGCHighThresholdPercent": 100,
    }
    (node.directory / "net.d/pods.conflist").write_text(json.dumps(network))
    (node.directory / "kubelet.json").write_text(json.dumps(kubelet))
    (node.directory / "containerd.toml").write_text(_CONTAINERD)


def _mount(node: Node) -> None:
    cgroups.mount_own()
    run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", "/run")
    for name, value in _GLOBAL_SETTINGS.items():
        shown = Path("/run", name.replace("/", "."))
        shown.write_text(f"{value}\n")
        run("mount", "--bind", shown, f"/proc/sys/{name}")
    run("mount", "-t", "tracefs", "tracefs", "/sys/kernel/tracing")
    run("sysctl", "net.ipv4.ip_forward=1")
    run("mount", "--bind", (BIN / "kubelet").resolve().parent, node.directory / "bin")
    run("mount", "--bind", node.directory / "log", "/var/log")
    run("mount", "--rbind", node.directory, _OWN)
    run("mount", "--make-rshared", "/")
    os.chdir("/")


if __name__ == "__main__":
    main(next(node for node in NODES if node.name == sys.argv[1]))
