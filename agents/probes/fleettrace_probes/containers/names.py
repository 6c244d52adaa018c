"""Containers' names, with no credentials: the kubelet spells them out in its log links' names."""

import re
from pathlib import Path
from typing import NamedTuple

from fleettrace_probes.containers.cgroups import Group

SANDBOX = "(sandbox)"

_LINK = re.compile(r"([^_]+)_([^_]+)_(.+)-([0-9a-f]{64})\.log")


class Name(NamedTuple):
    namespace: str
    pod: str
    container: str


def of(groups: list[Group], links: Path) -> dict[Group, Name]:
    """A group without a link is its pod's sandbox, or too new to have one. Raises OSError."""
    matches = filter(None, (_LINK.fullmatch(it.name) for it in links.iterdir()))
    by_id = {it[4]: Name(namespace=it[2], pod=it[1], container=it[3]) for it in matches}
    named = {group: by_id[group.container_id] for group in groups if group.container_id in by_id}
    pods = {group.pod_uid: name._replace(container=SANDBOX) for group, name in named.items()}
    return {group: pods[group.pod_uid] for group in groups if group.pod_uid in pods} | named
