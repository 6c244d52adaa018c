"""Pods in real cgroups, made as the kubelet and a runtime make them, in a subtree of their own."""

import contextlib
import os
import secrets
import signal
import subprocess
import time
import uuid
from pathlib import Path

MOUNT = Path("/sys/fs/cgroup")
_CONTROLLERS = ("cpu", "cpuacct", "memory")


def link(directory, namespace, pod, uid, container, container_id):
    """Make a container's symlink, with its name cut as the kubelet cuts it."""
    name = f"{pod}_{namespace}_{container}-{container_id}"[:251]
    target = f"/var/log/pods/{namespace}_{pod}_{uid}/{container}/0.log"
    with contextlib.suppress(FileExistsError):
        (directory / f"{name}.log").symlink_to(target)


def resume(process):
    process.stdin.write(b"\n")
    process.stdin.flush()
    return process


def versions():
    """The cgroup versions of this machine. Beside v1, v2 has CPU time but no limits or memory."""
    if (MOUNT / "cgroup.controllers").exists():
        return [2]
    return [1, 2] if (MOUNT / "unified/cgroup.controllers").exists() else [1]


class Node(contextlib.ExitStack):
    """`root` is for the probes' --host-root."""

    def __init__(self, root, version=None, systemd=False):
        super().__init__()
        self.root, self.version, self.systemd = root, version or versions()[0], systemd
        self.links = root / "var/log/containers"
        self.links.mkdir(parents=True)
        self._subtrees = {}
        name, mount = f"fleettrace-test-{secrets.token_hex(4)}", root / "sys/fs/cgroup"
        if self.version == 2:
            top = MOUNT if versions() == [2] else MOUNT / "unified"
            self._subtrees = dict.fromkeys(_CONTROLLERS, top / name)
            mount.parent.mkdir(parents=True)
            mount.symlink_to(top / name)
        else:
            mount.mkdir(parents=True)
            for line in Path("/proc/self/cgroup").read_text().splitlines():
                _, controllers, own = line.split(":", 2)
                for it in set(controllers.split(",")).intersection(_CONTROLLERS):
                    self._subtrees[it] = (MOUNT / it).resolve() / own.lstrip("/") / name
                    (mount / it).symlink_to(self._subtrees[it])
        self.make("")
        self.callback(self.remove, "")
        self.top = "kubepods.slice" if systemd else "kubepods"
        self.make(self.top)

    def directories(self, path):
        return [it / path for it in dict.fromkeys(self._subtrees.values())]

    def make(self, path):
        for directory in self.directories(path):
            if path and versions() == [2]:
                (directory.parent / "cgroup.subtree_control").write_text("+cpu +memory")
            directory.mkdir()

    def remove(self, path):
        """Kill what the test started in this cgroup and below, and remove them."""
        deadline = time.monotonic() + 60
        for top in self.directories(path):
            for directory, _, _ in os.walk(top, topdown=False):
                while True:
                    for pid in Path(directory, "cgroup.procs").read_text().split():
                        with contextlib.suppress(ProcessLookupError):
                            os.kill(int(pid), signal.SIGKILL)
                    try:
                        Path(directory).rmdir()
                        break
                    except OSError:
                        assert time.monotonic() < deadline, f"{directory} stays busy"
                        time.sleep(0.005)

    def write(self, path, file, value):
        (self._subtrees[file.partition(".")[0]] / path / file).write_text(str(value))

    def cpu_time(self, path):
        if self.version == 1:
            return int((self._subtrees["cpuacct"] / path / "cpuacct.usage").read_text())
        return int((self._subtrees["cpu"] / path / "cpu.stat").read_text().split()[1]) * 1000

    def throttled_periods(self, path):
        words = (self._subtrees["cpu"] / path / "cpu.stat").read_text().split()
        return int(words[words.index("nr_throttled") + 1])

    def limit(self, path, cores=None, memory=None):
        if cores:
            file = "cpu.max" if self.version == 2 else "cpu.cfs_quota_us"
            self.write(path, file, int(cores * 100_000))
        if memory:
            self.write(path, "memory.max" if self.version == 2 else "memory.limit_in_bytes", memory)

    def pod(self, name, uid=None):
        return Pod(self, name, uid or str(uuid.uuid4()))


class Pod:
    def __init__(self, node, name, uid):
        self.node, self.name, self.uid = node, name, uid
        last = f"kubepods-pod{uid.replace('-', '_')}.slice" if node.systemd else f"pod{uid}"
        self.path = f"{node.top}/{last}"
        node.make(self.path)
        self.sandbox = self.container(None)

    def container(self, name):
        return Container(self, name)


class Container:
    def __init__(self, pod, name):
        self.pod, self.node, self.name, self.id = pod, pod.node, name, secrets.token_hex(32)
        last = f"cri-containerd-{self.id}.scope" if pod.node.systemd else self.id
        self.path = f"{pod.path}/{last}"
        self.node.make(self.path)

    def join(self, pid):
        for directory in self.node.directories(self.path):
            (directory / "cgroup.procs").write_text(str(pid))

    def create(self, *command, **options):
        """As `runc create` does, move a process into the cgroup, where it waits for `resume`."""
        process = subprocess.Popen(
            ["sh", "-c", 'read -r _ && exec "$@"', "sh", *command], stdin=subprocess.PIPE, **options
        )
        self.node.enter_context(process)
        self.node.callback(process.kill)
        self.join(process.pid)
        return process

    def start(self, *command, **options):
        return resume(self.create(*command, **options))

    def link(self, namespace="shop"):
        link(self.node.links, namespace, self.pod.name, self.pod.uid, self.name, self.id)

    def remove(self):
        self.node.remove(self.path)
