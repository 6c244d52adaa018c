"""SeaweedFS as an S3 server that checks signatures. The unit tests use it too."""

import json
import secrets
from collections.abc import Iterator
from pathlib import Path

from e2e.cluster.commands import run, wait_for

REGION = "us-east-1"


def prepare(directory: Path) -> dict[str, str]:
    """Make its directory and its one account. Returns the keys, as AWS's variables."""
    access, secret = "fleettrace", secrets.token_hex(16)
    account = {
        "name": access,
        "credentials": [{"accessKey": access, "secretKey": secret}],
        "actions": ["Admin", "Read", "Write", "List"],
    }
    directory.mkdir(mode=0o700)
    (directory / "s3.json").write_text(json.dumps({"identities": [account]}))
    return {"AWS_ACCESS_KEY_ID": access, "AWS_SECRET_ACCESS_KEY": secret}


def flags(directory: Path, address: str, s3_port: int, ports: Iterator[int]) -> list[str]:
    """`ports` gives free ports for its seven other listeners."""
    listeners = ["s3.port.grpc"] + [
        f"{part}.port{kind}" for part in ("master", "volume", "filer") for kind in ("", ".grpc")
    ]
    return [
        "-logtostderr",
        "server",
        f"-dir={directory}",
        f"-ip={address}",
        f"-ip.bind={address}",
        "-master.telemetry=false",
        "-master.volumeSizeLimitMB=256",
        "-volume.max=64",
        "-volume.preStopSeconds=0",
        "-s3",
        f"-s3.config={directory / 's3.json'}",
        f"-s3.port={s3_port}",
        "-s3.port.iceberg=0",
        "-s3.port.lance=0",
        *(f"-{listener}={next(ports)}" for listener in listeners),
    ]


def create_bucket(endpoint: str, bucket: str, keys: dict[str, str]) -> None:
    """Waits for the server to come up."""
    signed = ("--aws-sigv4", f"aws:amz:{REGION}:s3", "--user", ":".join(keys.values()))
    request = ("--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "--request", "PUT")
    quiet = ("--fail", "--silent", "--show-error", "--max-time", "20", "--write-out", "made")
    wait_for("the bucket", lambda: run("curl", *quiet, *signed, *request, f"{endpoint}/{bucket}"))
