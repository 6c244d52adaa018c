"""Building the image from the Dockerfile, on a debootstrapped base, with no registry."""

import os
import shutil
from pathlib import Path

from e2e.cluster.commands import CommandError, run
from e2e.cluster.layout import BIN, CACHE, NODES, PAUSE_IMAGE, ROOT, STATE, Node

REPOSITORY = "localhost/fleettrace"

_BASE = "localhost/fleettrace-base:bookworm"
_STORAGE = CACHE / "images"


def _buildah(*arguments: str | Path) -> str:
    storage = ("--root", _STORAGE / "root", "--runroot", _STORAGE / "run")
    return run("buildah", *storage, "--storage-driver=overlay", *arguments, timeout=1800).strip()


def build() -> str:
    """The image's name. Its tag changes with its content."""
    _ensure_base()
    print("Building the image", flush=True)
    flags = ["--layers", "--isolation=chroot", "--pull-never", f"--build-arg=BASE={_BASE}"]
    if bundle := os.environ.get("PIP_CERT"):
        flags += [f"--volume={bundle}:/run/pip-ca.crt:ro", "--build-arg=PIP_CERT=/run/pip-ca.crt"]
    _buildah("bud", *flags, f"--iidfile={STATE / 'image-id'}", ROOT)
    image_id = (STATE / "image-id").read_text().removeprefix("sha256:")
    image = f"{REPOSITORY}:{image_id[:12]}"
    _buildah("tag", image_id, image)
    return image


def load(image: str) -> None:
    """Put an image into every node's containerd."""
    archive = STATE / "image.tar"
    _buildah("push", "--disable-compression", image, f"oci-archive:{archive}:{image}")
    try:
        for node in NODES:
            ctr(node, "images", "import", archive)
    finally:
        archive.unlink()


def ctr(node: Node, *arguments: str | Path) -> str:
    # By way of the working directory, since the whole path may be too long for a socket.
    address = "--address=/proc/self/cwd/containerd.sock"
    return run(BIN / "ctr", address, "-n=k8s.io", *arguments, cwd=node.directory)


def _ensure_base() -> None:
    try:
        _buildah("inspect", "--type=image", PAUSE_IMAGE)
    except CommandError:
        print("Building a Debian base image (once)", flush=True)
    else:
        return
    tree = CACHE / "debian"
    shutil.rmtree(tree, ignore_errors=True)
    # In a mount namespace of its own, so that an interrupted run leaves nothing mounted.
    run("unshare", "--mount", "debootstrap", "--variant=minbase", "bookworm", tree, timeout=1800)
    shutil.rmtree(tree / "var/cache/apt")
    container = _buildah("from", "scratch")
    try:
        _buildah("add", container, tree, "/")
        _buildah("config", "--env=PATH=/usr/sbin:/usr/bin:/sbin:/bin", container)
        _buildah("commit", container, _BASE)
        _buildah("config", '--entrypoint=["sleep", "infinity"]', "--user=65535:65535", container)
        _buildah("commit", container, PAUSE_IMAGE)
    finally:
        _buildah("rm", container)
        shutil.rmtree(tree)


def with_programs(name: str, *programs: Path) -> str:
    """An image of the base and these programs, on every node."""
    image = f"localhost/{name}:1"
    container = _buildah("from", "--pull-never", _BASE)
    try:
        _buildah("copy", container, *programs, "/usr/local/bin/")
        _buildah("config", "--env=PATH=/usr/local/bin:/usr/bin", container)
        _buildah("commit", container, image)
    finally:
        _buildah("rm", container)
    load(image)
    return image
