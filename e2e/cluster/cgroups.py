"""The cluster's cgroup subtree, with a branch for each node, which sees it as the whole tree."""

import hashlib
import json
import os
from pathlib import Path

from e2e.cluster.commands import run
from e2e.cluster.layout import NODES, ROOT, STATE, Node

_MOUNT = Path("/sys/fs/cgroup")
_RECORD = STATE / "cgroups.json"
_V2 = ""


def _subtrees() -> dict[str, Path]:
    """By each hierarchy's mount options."""
    if not _RECORD.exists():
        return {}
    return {options: Path(it) for options, it in json.loads(_RECORD.read_text()).items()}


def create() -> None:
    name = f"fleettrace-{hashlib.sha256(bytes(ROOT)).hexdigest()[:8]}"
    subtrees = {}
    if (_MOUNT / "cgroup.controllers").exists():
        # At the top, since v2 gives no controllers to the children of a group with processes.
        subtrees[_V2] = _MOUNT / name
    else:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, options, own = line.split(":", 2)
            mount = _MOUNT / options.removeprefix("name=")
            if options and mount.is_dir():
                subtrees[options] = mount / own.lstrip("/") / name
    _RECORD.write_text(json.dumps({options: str(it) for options, it in subtrees.items()}))
    remove()
    for options, subtree in subtrees.items():
        for group in (subtree, *(subtree / node.name for node in NODES)):
            _make(group, options)


def remove() -> None:
    for subtree in _subtrees().values():
        for directory, _, _ in os.walk(subtree, topdown=False):
            Path(directory).rmdir()


def enter(node: Node) -> None:
    for subtree in _subtrees().values():
        (subtree / node.name / "cgroup.procs").write_text("0")


def mount_own() -> None:
    """Call this inside the node's cgroup and mount namespaces."""
    hierarchies = list(_subtrees())
    if hierarchies == [_V2]:
        run("mount", "-t", "cgroup2", "cgroup2", _MOUNT)
        (_MOUNT / "init").mkdir()
        (_MOUNT / "init/cgroup.procs").write_text("0")
        return
    run("mount", "-t", "tmpfs", "tmpfs", _MOUNT)
    for options in hierarchies:
        mount = _MOUNT / options.removeprefix("name=")
        mount.mkdir()
        flags = f"none,{options}" if options.startswith("name=") else options
        run("mount", "-t", "cgroup", "-o", flags, "cgroup", mount)


def _make(group: Path, options: str) -> None:
    if options == _V2:
        controllers = (group.parent / "cgroup.controllers").read_text().split()
        (group.parent / "cgroup.subtree_control").write_text(
            " ".join(f"+{it}" for it in controllers)
        )
    group.mkdir()
    if "cpuset" in options.split(","):
        for setting in ("cpuset.cpus", "cpuset.mems"):
            (group / setting).write_text((group.parent / setting).read_text())
