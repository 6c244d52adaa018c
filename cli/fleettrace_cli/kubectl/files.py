"""Downloads the files that a session or an answered question grants, through the operator."""

import abc
import contextlib
import hashlib
import io
import os
import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager
from http import HTTPStatus
from http.client import HTTPResponse
from pathlib import Path
from typing import BinaryIO

from fleettrace.api.status import Artifact, Download
from fleettrace_cli.kubectl.cluster import Cluster, PluginError, retried
from fleettrace_common import control


class Files(abc.ABC):
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster

    @abc.abstractmethod
    def _granted(self) -> Download:
        """Return the path and the key that the resource's status has."""

    def beside(self, artifact: Artifact, name: str, most: int) -> bytes | None:
        """Return up to `most` bytes of a trace's "report" or "summary", if it has that file."""

        def fetch() -> bytes:
            with self._opened(f"artifacts/{artifact.sha256}/{name}", {}) as answer:
                content = bytearray()
                while piece := answer.read(min(1 << 20, most - len(content))):
                    content += piece
                return bytes(content)

        try:
            return retried(fetch)
        except PluginError as error:
            if error.code != HTTPStatus.NOT_FOUND:
                raise
            return None

    def download(self, artifact: Artifact, path: Path, advance: Callable[[int], None]) -> None:
        """Download to `path`. The file appears once verified, readable only by its owner."""
        try:
            fd, draft = tempfile.mkstemp(prefix=f".{path.name[:100]}.", dir=path.parent)
            try:
                with os.fdopen(fd, "w+b") as file:
                    retried(lambda: self._fetch_rest(artifact, file, advance), file.tell)
                    _verify(artifact, file)
                Path(draft).replace(path)
            finally:
                with contextlib.suppress(FileNotFoundError):
                    Path(draft).unlink()
        except OSError as error:
            raise PluginError(f"cannot write {path}: {error.strerror}") from None

    def _fetch_rest(
        self, artifact: Artifact, file: BinaryIO, advance: Callable[[int], None]
    ) -> None:
        size = artifact.size_bytes
        if file.tell() >= size:
            return  # The connection broke after the last byte.
        rest = {"Range": f"bytes={file.tell()}-"} if file.tell() else {}
        with self._opened(f"artifacts/{artifact.sha256}", rest) as answer:
            if answer.status != HTTPStatus.PARTIAL_CONTENT:
                file.seek(0)  # An older operator ignores Range, and sends the whole file.
            while file.tell() <= size and (piece := answer.read1(1 << 20)):
                file.write(piece)
                advance(file.tell())
        if file.tell() < size:
            raise PluginError(f"{artifact.url} ends after {file.tell()} of {size} bytes", 502)

    def _opened(self, name: str, headers: dict[str, str]) -> AbstractContextManager[HTTPResponse]:
        granted = self._granted()
        headers = headers | {control.KEY_HEADER: granted.key}
        return self.cluster.opened("GET", f"{granted.path}/{name}", headers)


def _verify(artifact: Artifact, file: io.BufferedRandom) -> None:
    size = file.tell()
    file.seek(0)
    if (digest := hashlib.file_digest(file, "sha256").hexdigest()) != artifact.sha256:
        raise PluginError(
            f"{artifact.url} is not what was stored: {size} of {artifact.size_bytes} bytes "
            f"came, with the SHA-256 {digest} and not {artifact.sha256}"
        )
