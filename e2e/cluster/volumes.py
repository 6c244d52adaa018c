"""The default StorageClass. Its volumes are directories of the nodes, and are made in advance."""

import json
import shutil

from e2e.cluster.commands import run
from e2e.cluster.layout import NODES, Node

CLASS = "local"

_PER_NODE = 3


def provide() -> None:
    """Make the class and its volumes, and replace each volume whose claim was deleted."""
    listed = json.loads(run("kubectl", "get", "persistentvolumes", "-o", "json"))["items"]
    released = {it["metadata"]["name"] for it in listed if it["status"]["phase"] == "Released"}
    objects: list[dict[str, object]] = [
        {
            "apiVersion": "storage.k8s.io/v1",
            "kind": "StorageClass",
            "metadata": {
                "name": CLASS,
                "annotations": {"storageclass.kubernetes.io/is-default-class": "true"},
            },
            "provisioner": "kubernetes.io/no-provisioner",
            "volumeBindingMode": "WaitForFirstConsumer",
            "allowVolumeExpansion": True,
        }
    ]
    for node in NODES:
        for name in (f"{node.name}-{it}" for it in range(_PER_NODE)):
            directory = node.directory / "volumes" / name
            if name in released:
                run("kubectl", "delete", "persistentvolume", name)
                shutil.rmtree(directory)
            directory.mkdir(parents=True, exist_ok=True)
            objects.append(_volume(node, name))
    manifest = json.dumps({"apiVersion": "v1", "kind": "List", "items": objects})
    run("kubectl", "apply", "--server-side", "--force-conflicts", "-f", "-", input=manifest)


def _volume(node: Node, name: str) -> dict[str, object]:
    """As with the volumes of kind and k3s, nothing enforces its size."""
    there = {"key": "kubernetes.io/hostname", "operator": "In", "values": [node.name]}
    spec = {
        "storageClassName": CLASS,
        "capacity": {"storage": "100Gi"},
        "accessModes": ["ReadWriteOnce"],
        "local": {"path": f"/var/lib/volumes/{name}"},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [there]}]}},
    }
    return {
        "apiVersion": "v1",
        "kind": "PersistentVolume",
        "metadata": {"name": name},
        "spec": spec,
    }
