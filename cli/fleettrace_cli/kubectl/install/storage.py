"""Checks that the bundled store's claim can get a volume, before the claim is made."""

from fleettrace_cli import output
from fleettrace_cli.kubectl.cluster import Cluster, Json
from fleettrace_common.stores import bundled

_API = "/apis/storage.k8s.io/v1"
_DEFAULT_MARKS = [f"storageclass.{it}kubernetes.io/is-default-class" for it in ("", "beta.")]
_EBS_DRIVER = "ebs.csi.aws.com"
_EBS_PROVISIONERS = "kubernetes.io/aws-ebs", _EBS_DRIVER
_NEEDS_DRIVER = "needs the Amazon EBS CSI driver, which this cluster lacks"


def fault(cluster: Cluster, objects: list[Json]) -> str:
    """Return why the claim among the chart's objects would get no volume, and what to do, or ""."""
    claim = next((it for it in objects if it["kind"] == "PersistentVolumeClaim"), None)
    if not claim:
        return ""
    name, namespace = (claim["metadata"][it] for it in ("name", "namespace"))
    kept = cluster.get_if_visible(f"/api/v1/namespaces/{namespace}/persistentvolumeclaims/{name}")
    if kept and kept["spec"].get("volumeName"):
        return ""
    if not (listed := cluster.get_if_visible(f"{_API}/storageclasses")):
        output.say("the bundled store's StorageClass is not checked, as you may not list them")
        return ""
    classes = {it["metadata"]["name"]: it for it in listed["items"]}
    wanted = claim["spec"].get("storageClassName", "")
    driverless = _without_driver(cluster, classes)
    if usable := [key for key, it in classes.items() if _serves(it, wanted)]:
        if driverless.issuperset(usable):
            output.say(f"warning: the StorageClass {usable[0]} {_NEEDS_DRIVER}")
        return ""
    if _has_free_volume(cluster, wanted):
        return ""
    lacking = f"no StorageClass {wanted!r}" if wanted else "no default StorageClass"
    anew = f"run `kubectl -n {namespace} delete pvc {name}`, and " * bool(
        bundled.awaited_class(kept)
    )
    choices = [
        f"{anew}add --set bundledStore.storageClass={it}"
        + f" (it {_NEEDS_DRIVER})" * (it in driverless)
        for it in classes
    ]
    choices.append("create that class" if wanted else "create a default StorageClass")
    choices.append("use a bucket instead, with --set stores.default.url=s3://BUCKET")
    found = f"bundledStore.storageClass: the store needs a volume, and the cluster has {lacking}"
    return "\n  - ".join([f"{found}. Do one of these:", *choices])


def _serves(storage_class: Json, wanted: str) -> bool:
    metadata = storage_class["metadata"]
    if wanted:
        return bool(metadata["name"] == wanted)
    return any(metadata.get("annotations", {}).get(it) == "true" for it in _DEFAULT_MARKS)


def _without_driver(cluster: Cluster, classes: dict[str, Json]) -> set[str]:
    """A new EKS cluster has the class gp2, but not the add-on that makes its volumes."""
    ebs = {name for name, it in classes.items() if it["provisioner"] in _EBS_PROVISIONERS}
    if not (drivers := ebs and cluster.get_if_visible(f"{_API}/csidrivers")):
        return set()
    return set() if any(it["metadata"]["name"] == _EBS_DRIVER for it in drivers["items"]) else ebs


def _has_free_volume(cluster: Cluster, wanted: str) -> bool:
    """A volume that an admin made in advance needs no StorageClass object."""
    return any(
        it["spec"].get("storageClassName", "") == wanted
        and it["status"].get("phase") in ("Pending", "Available")
        for it in cluster.get_if_visible("/api/v1/persistentvolumes").get("items", ())
    )
