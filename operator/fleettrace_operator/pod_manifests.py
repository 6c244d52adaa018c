"""What the operator adds to the chart's templates of a host pod and of an answer's pod."""

import math
from typing import Any

from fleettrace_common.plan.job import Store

_MIB = 1 << 20


def mount_secret(spec: dict[str, Any], name: str, path: str, secret: dict[str, Any]) -> None:
    spec.setdefault("volumes", []).append({"name": name, "secret": secret})
    where = {"name": name, "mountPath": path, "readOnly": True}
    spec["containers"][0].setdefault("volumeMounts", []).append(where)


def add_store(spec: dict[str, Any], store: Store) -> None:
    """Give the pod the store's credentials."""
    if name := store.secret_name:
        # The pod reads the Secret from the optional volume below. It is also named here, because
        # only then does the pod's status say so if the Secret is missing.
        spec["containers"][0].setdefault("envFrom", []).append({"secretRef": {"name": name}})
        if store.secret_directory:
            secret = {"secretName": name, "optional": True}
            mount_secret(spec, "store", store.secret_directory, secret)


def set_size(spec: dict[str, Any], kind: str, memory: int, disk: int) -> None:
    """`kind` is requests or limits, and the sizes are in bytes."""
    sizes = {"memory": _mebibytes(memory), "ephemeral-storage": _mebibytes(disk)}
    spec["containers"][0].setdefault("resources", {}).setdefault(kind, {}).update(sizes)


def _mebibytes(size: int) -> str:
    return f"{math.ceil(size / _MIB)}Mi"
