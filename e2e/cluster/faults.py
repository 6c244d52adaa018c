"""Doing harm to the local cluster, and undoing it."""

import contextlib
from collections.abc import Iterator
from typing import Any

from e2e.cluster import images, lifecycle
from e2e.cluster.commands import run
from e2e.cluster.layout import NODES


def kill(pod: dict[str, Any], container: str) -> None:
    """With SIGKILL, as the kernel does when memory runs out."""
    node = next(it for it in NODES if it.name == pod["spec"]["nodeName"])
    state = next(it for it in pod["status"]["containerStatuses"] if it["name"] == container)
    images.ctr(node, "tasks", "kill", "--signal=SIGKILL", state["containerID"].partition("//")[2])


@contextlib.contextmanager
def dropping(node: str, match: str = "") -> Iterator[None]:
    """Drop what enters or leaves a node, or its pods, and meets this nftables expression."""
    chains = (
        f"chain {hook} {{ type filter hook {hook} priority 0; {way} eth0 {match} drop; }};"
        for hook, way in (("prerouting", "iif"), ("postrouting", "oif"))
    )
    _nft(node, f"table ip fault {{ {' '.join(chains)} }}")
    try:
        yield
    finally:
        _nft(node, "delete table ip fault")


def _nft(node: str, script: str) -> None:
    network = lifecycle.hub_process() / "root/run/netns" / node
    run("nsenter", f"--net={network}", "nft", "-f", "-", input=script)
