"""Getting the cluster's programs: Debian's packages, Go modules, and wheels."""

import hashlib
import os
import re
import shutil
import sys
from pathlib import Path

from e2e.cluster.commands import CommandError, run
from e2e.cluster.layout import BIN, CACHE, ROOT

CNI_PLUGINS = Path("/usr/lib/cni")

_TOOLS = ROOT / "e2e/tools"
_PACKAGES = {
    "runc": "runc",
    "buildah": "buildah",
    "debootstrap": "debootstrap",
    "iproute2": "ip",
    "nftables": "nft",
    "util-linux": "unshare",
    "curl": "curl",
    "containernetworking-plugins": str(CNI_PLUGINS / "ptp"),
}


def install_packages() -> None:
    missing = [package for package, program in _PACKAGES.items() if not shutil.which(program)]
    if not missing:
        return
    if not shutil.which("apt-get"):
        raise CommandError(f"the cluster needs these packages of Debian's: {' '.join(missing)}")
    print(f"Installing {' '.join(missing)}", flush=True)
    run("apt-get", "update")
    env = os.environ | {"DEBIAN_FRONTEND": "noninteractive"}
    run("apt-get", "install", "--yes", *missing, env=env)


def link_all() -> None:
    BIN.mkdir(parents=True, exist_ok=True)
    wheels = [
        Path(sys.executable).with_name(name)
        for name in (
            "aws",
            "kubectl",
            "weed",
            "fleettrace",
            "kubectl-fleettrace",
            "kubectl_complete-fleettrace",
        )
    ]
    for program in (*built().iterdir(), *wheels):
        (BIN / program.name).unlink(missing_ok=True)
        (BIN / program.name).symlink_to(program)


def built() -> Path:
    """The directory of the programs that e2e/tools/go.mod pins."""
    module = (_TOOLS / "go.mod").read_text()
    target = CACHE / f"programs-{hashlib.sha256(module.encode()).hexdigest()[:12]}"
    if target.exists():
        return target
    if not shutil.which("go"):
        raise CommandError("the cluster's programs are built with Go, which is not on PATH")
    print("Building Kubernetes, etcd, containerd and helm (once; several minutes)", flush=True)
    pinned = re.search(r"k8s\.io/kubernetes (v(\d+)\.(\d+)\S+)", module)
    assert pinned
    stamps = zip(("gitVersion", "gitMajor", "gitMinor"), pinned.groups(), strict=True)
    linking = " ".join(f"-X k8s.io/component-base/version.{name}={it}" for name, it in stamps)
    partial = target.with_suffix(".partial")
    partial.mkdir(parents=True, exist_ok=True)
    run(
        *("go", "build", "-gcflags=all=-dwarf=false", "-tags=no_btrfs,no_devmapper,no_zfs"),
        *(f"-ldflags=-s -w {linking}", "-o", f"{partial}/", "tool"),
        cwd=_TOOLS,
        env=os.environ | {"CGO_ENABLED": "0"},
        timeout=3000,
    )
    (partial / "server").rename(partial / "etcd")
    return partial.rename(target)
