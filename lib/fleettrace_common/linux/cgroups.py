"""Finds the pod that a process runs in from its cgroup, which the kernel reports."""

import re
from pathlib import Path

OWN = "(this process's own)"

# gVisor can run in the pod's own cgroup, and Kata in one that is named SLICE:PREFIX:ID.
_POD = re.compile(
    r"[/-]pod([0-9a-f]{8}(?:[-_]?[0-9a-f]{4}){3}[-_]?[0-9a-f]{12})(?:\.slice)?(?:[/:]|$)"
)
_SIBLING = re.compile(r"(?:/\.\.){1,2}/(?:[a-z-]+-)?[0-9a-f]{64}(?:\.scope)?(?:/container)?")


def of_process(pid: int) -> str | None:
    """Return the pod's uid, OWN for the caller's own pod, or None for a process in no pod."""
    try:
        return of_cgroups(
            Path(f"/proc/{pid}/cgroup").read_text(), Path("/proc/self/cgroup").read_text()
        )
    except (OSError, UnicodeDecodeError):
        return None


def of_cgroups(theirs: str, own: str) -> str | None:
    path, own_path = _path(theirs), _path(own)
    # The first match counts, since a container can name the groups below its own as it likes.
    pod, own_pod = (
        found and found[1].replace("_", "-") for found in map(_POD.search, (path, own_path))
    )
    # In a cgroup namespace paths start from the caller's container, and so skip its pod's name.
    if (pod and pod == own_pod) or (own_path == "/" and _SIBLING.fullmatch(path)):
        return OWN
    return pod or None


def _path(listing: str) -> str:
    """Return the cgroup's path in the cpu controller's hierarchy, or else in cgroup v2's."""
    paths = {
        name: path
        for _, names, path in (it.split(":", 2) for it in listing.split("\n") if it)
        for name in names.split(",")
    }
    return paths.get("cpu") or paths.get("", "")
