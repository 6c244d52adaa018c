"""What `install` checks before it changes anything. test_install.py runs the whole command."""

import hashlib
import json
import shutil
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from e2e.cluster.commands import run
from fleettrace_cli.kubectl.install import architectures, storage

ARCH = "kubernetes.io/arch"
OCI = "application/vnd.oci.image"
DEFAULT = {"storageclass.kubernetes.io/is-default-class": "true"}


class Visible:
    """A cluster in which the user may read these objects, and these lists, by their last name."""

    def __init__(self, **found):
        self._found = found

    def get_if_visible(self, path):
        found = self._found.get(path.rpartition("/")[2], {})
        return {"items": found} if isinstance(found, list) else found


def named(name, annotations=None, provisioner="example.com/disk"):
    metadata = {"name": name, "annotations": annotations or {}}
    return {"metadata": metadata, "provisioner": provisioner}


def storage_fault(wanted=None, **found):
    spec = {"storageClassName": wanted} if wanted else {}
    metadata = {"name": "store", "namespace": "ops"}
    claim = {"kind": "PersistentVolumeClaim", "metadata": metadata, "spec": spec}
    return storage.fault(Visible(**found), [claim])


def volume(phase, **spec):
    return {"spec": spec, "status": {"phase": phase}}


@pytest.mark.parametrize(
    ("wanted", "found"),
    [
        (None, {"storageclasses": [named("a"), named("b", DEFAULT)]}),
        ("a", {"storageclasses": [named("a")]}),
        (None, {"storageclasses": [], "store": {"spec": {"volumeName": "v"}}}),
        (None, {"storageclasses": [], "persistentvolumes": [volume("Available")]}),
    ],
)
def test_a_claim_that_can_get_a_volume_passes(wanted, found, capsys):
    assert (storage_fault(wanted, **found), capsys.readouterr().err) == ("", "")


def test_a_new_eks_cluster_is_told_its_class_and_the_missing_driver(capsys):
    eks = {"storageclasses": [named("gp2", provisioner="kubernetes.io/aws-ebs")], "csidrivers": []}
    fault = storage_fault(**eks)
    assert "has no default StorageClass" in fault
    assert "bundledStore.storageClass=gp2 (it needs the Amazon EBS CSI driver" in fault
    assert storage_fault("gp2", **eks) == ""
    assert "gp2 needs the Amazon EBS CSI driver" in capsys.readouterr().err
    assert "EBS" not in storage_fault(**eks | {"csidrivers": [named("ebs.csi.aws.com")]})


def test_a_waiting_claim_of_a_missing_class_must_be_deleted_first():
    fault = storage_fault(
        "fast",
        storageclasses=[named("slow", DEFAULT)],
        store={"spec": {"storageClassName": "fast"}},
        persistentvolumes=[volume("Available"), volume("Bound", storageClassName="fast")],
    )
    assert "has no StorageClass 'fast'" in fault
    assert (
        "`kubectl -n ops delete pvc store`, and add --set bundledStore.storageClass=slow" in fault
    )


def test_what_may_not_be_listed_is_said_to_be_unchecked(capsys):
    assert storage_fault() == architectures.fault(Visible(), [], "ft:1") == ""
    assert capsys.readouterr().err.count("is not checked, as you may not list") == 2


@pytest.fixture
def pushed(monkeypatch, tmp_path):
    """Puts an image for these architectures into a registry on loopback, for the real docker."""
    if not shutil.which("docker"):
        pytest.skip("it needs docker's command line")
    monkeypatch.setenv("DOCKER_CONFIG", str(tmp_path))
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/no-engine")
    certificate, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    run(
        *("openssl", "req", "-x509", "-noenc", "-newkey=ec", "-pkeyopt=ec_paramgen_curve:P-256"),
        *("-subj=/CN=registry", "-addext=subjectAltName=IP:127.0.0.1"),
        *("-out", certificate, "-keyout", key),
    )
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    (tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(certificate, key)
    files = {"": ("application/json", b"{}")}

    class Registry(BaseHTTPRequestHandler):
        def do_GET(self):
            kind, content = files.get(self.path.rpartition("/")[2], ("text/plain", b""))
            self.send_response(200 if content else 404)
            self.send_header("Content-Type", kind)
            self.send_header("Docker-Distribution-API-Version", "registry/2.0")
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *_):
            pass

    def put(kind, **body):
        kind = f"{OCI}.{kind}.v1+json"
        content = json.dumps({"schemaVersion": 2, "mediaType": kind, **body}).encode()
        digest = f"sha256:{hashlib.sha256(content).hexdigest()}"
        files[digest] = files["1"] = kind, content
        return {"mediaType": kind, "digest": digest, "size": len(content)}

    def push(*names):
        platforms = [{"os": "linux", "architecture": it} for it in names]
        manifests = [
            put("manifest", config=put("config", **it), layers=[]) | {"platform": it}
            for it in platforms
        ]
        if len(manifests) > 1:
            put("index", manifests=manifests)
        return f"127.0.0.1:{server.server_port}/ft:1"

    with HTTPServer(("127.0.0.1", 0), Registry) as server:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield push
        server.shutdown()


def node(arch, labels=None, **spec):
    return {"metadata": {"name": arch, "labels": {ARCH: arch} | (labels or {})}, "spec": spec}


def image_fault(image, nodes, **placement):
    def pod(component, **spec):
        metadata = {"labels": {"app.kubernetes.io/component": component}}
        return {"metadata": metadata, "spec": {"containers": [{"image": image}]} | spec | placement}

    objects = [
        {"spec": {"template": pod("agent", tolerations=[{"operator": "Exists"}])}},
        {"spec": {"template": pod("store", containers=[{"image": "other"}])}},
        {"data": {"settings.json": json.dumps({"hostPod": pod("host")})}},
    ]
    return architectures.fault(Visible(nodes=nodes), objects, image)


def test_an_image_for_another_architecture_is_refused_with_the_command_that_builds_it(pushed):
    image = pushed("amd64")
    assert image_fault(image, [node("arm64")]) == (
        f"--image: {image} is built for linux/amd64, and the cluster has nodes with linux/arm64. "
        f"Build it for the nodes:\n  docker buildx build --platform=linux/arm64 --push -t {image} ."
    )


def test_a_mixed_cluster_needs_both_or_else_pods_that_keep_off_some_nodes(pushed, capsys):
    taint = {"key": ARCH, "value": "arm64", "effect": "NoSchedule"}
    mixed, image = [node("amd64"), node("arm64", taints=[taint])], pushed("amd64")
    fault = image_fault(image, mixed)
    assert "--platform=linux/amd64,linux/arm64 " in fault
    assert fault.endswith(f"""\n  --set-json 'agents.nodeSelector={{"{ARCH}": "amd64"}}'""")
    assert "'host.nodeSelector=" in image_fault(image, [node("amd64"), node("arm64")])
    term = {"matchExpressions": [{"key": ARCH, "operator": "NotIn", "values": ["arm64"]}]}
    required = {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [term]}}
    assert image_fault(image, mixed, affinity={"nodeAffinity": required}) == ""
    assert image_fault(image, mixed, nodeSelector={ARCH: "amd64"}) == ""
    assert image_fault(pushed("amd64", "arm64"), mixed) == ""
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("labels", [{"kubernetes.io/os": "windows"}, {"type": "virtual-kubelet"}])
def test_windows_and_virtual_nodes_do_not_count(pushed, labels, capsys):
    assert image_fault(pushed("arm64"), [node("arm64"), node("amd64", labels)]) == ""
    assert capsys.readouterr().err == ""


def test_an_image_that_cannot_be_read_passes_with_what_the_nodes_need(pushed, capsys, monkeypatch):
    assert image_fault(pushed(), [node("arm64")]) == ""
    said = capsys.readouterr().err
    assert "need an image for linux/arm64; that is not checked, as `docker manifest" in said
    monkeypatch.setenv("PATH", "")
    assert image_fault(pushed("amd64"), [node("arm64")]) == ""
    assert "docker is not on PATH" in capsys.readouterr().err
