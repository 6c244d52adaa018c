"""One TraceSession, as the plugin reads it, changes it and downloads from it."""

import contextlib
import hashlib
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from http.client import HTTPResponse
from pathlib import Path
from typing import Self, TypeVar
from urllib.parse import quote

from fleettrace import control
from fleettrace.api.base import API_VERSION, GROUP, PLURAL
from fleettrace.api.status import Artifact, Status
from fleettrace.report import Report
from fleettrace_cli.kubectl.cluster import Cluster, Json, PluginError

_PATIENCE = 30.0
"""Seconds for which a failure that may pass is tried again, such as an operator's restart."""

_Result = TypeVar("_Result")


def collection(cluster: Cluster) -> str:
    return f"/apis/{API_VERSION}/namespaces/{quote(cluster.namespace, safe='')}/{PLURAL}"


class Session:
    def __init__(self, cluster: Cluster, body: Json) -> None:
        self.name: str = body["metadata"]["name"]
        self.body = body
        self._cluster = cluster
        self._path = f"{collection(cluster)}/{self.name}"

    @classmethod
    def named(cls, cluster: Cluster, name: str) -> Self:
        """As NAME or as KIND/NAME."""
        bare = quote(name.rpartition("/")[2], safe="")
        if not bare:
            raise PluginError("a session's name cannot be empty")
        return cls(cluster, cluster.get(f"{collection(cluster)}/{bare}"))

    @classmethod
    def create(cls, cluster: Cluster, manifest: Json, *, dry_run: bool = False) -> Self:
        query = "?fieldValidation=Strict" + "&dryRun=All" * dry_run
        try:
            return cls(cluster, cluster.request("POST", collection(cluster) + query, manifest))
        except PluginError as error:
            if error.code == 404 and "namespaces" not in str(error):
                raise PluginError(
                    "fleettrace is not installed; see `kubectl fleettrace doctor`"
                ) from None
            raise

    def __str__(self) -> str:
        return f"tracesession.{GROUP}/{self.name}"

    @property
    def status(self) -> Status:
        return Status.model_validate(self.body.get("status", {}))

    def refresh(self) -> Status:
        body = _insist(lambda: self._cluster.get(self._path))
        if body["metadata"]["uid"] != self.body["metadata"]["uid"]:
            raise PluginError(f"{self} was deleted, and another has its name")
        self.body = body
        return self.status

    def change(self, spec: Json, *, dry_run: bool = False) -> None:
        path = self._path + "?dryRun=All" * dry_run
        self.body = self._cluster.request("PATCH", path, {"spec": spec})

    def delete(self) -> None:
        self._cluster.request("DELETE", self._path)

    def report(self) -> Report:
        """While it records, as of now."""
        with self._opened("report") as answer:
            return Report.model_validate_json(answer.read())

    def download(self, artifact: Artifact, path: Path, advance: Callable[[int], None]) -> None:
        """The file appears only whole and verified, and only its owner can read it."""
        try:
            fd, draft = tempfile.mkstemp(prefix=f".{path.name[:100]}.", dir=path.parent)
            os.close(fd)
            try:
                _insist(lambda: self._fetch(artifact, Path(draft), advance))
                Path(draft).replace(path)
            finally:
                with contextlib.suppress(FileNotFoundError):
                    Path(draft).unlink()
        except OSError as error:
            raise PluginError(f"cannot write {path}: {error.strerror}") from None

    def _fetch(self, artifact: Artifact, path: Path, advance: Callable[[int], None]) -> None:
        digest, size = hashlib.sha256(), 0
        with self._opened(f"artifacts/{artifact.sha256}") as answer, path.open("wb") as file:
            while size <= artifact.size_bytes and (piece := answer.read(1 << 20)):
                digest.update(piece)
                size += file.write(piece)
                advance(size)
        if digest.hexdigest() != artifact.sha256:
            raise PluginError(
                f"{artifact.url} is not what was stored: {size} of {artifact.size_bytes} bytes "
                f"came, with the SHA-256 {digest.hexdigest()} and not {artifact.sha256}"
            )

    def _opened(self, name: str) -> AbstractContextManager[HTTPResponse]:
        if not (granted := self.status.download):
            raise PluginError(f"{self} has not recorded anything", 409)
        headers = {control.KEY_HEADER: granted.key}
        return self._cluster.opened("GET", f"{granted.path}/{name}", headers)


def _insist(action: Callable[[], _Result]) -> _Result:
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return action()
        except PluginError as error:
            if not error.passing or time.monotonic() > deadline:
                raise
        time.sleep(1)
