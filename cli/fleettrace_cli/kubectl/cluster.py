"""The API server, through `kubectl proxy`, so that every way to log in works as in kubectl."""

import contextlib
import http.client
import json
import socket
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from fleettrace_cli import children

Json = dict[str, Any]

_TIMEOUT = 90


class PluginError(Exception):
    """The message is for the user. `code` is the HTTP status, if there was one."""

    def __init__(self, message: str, code: int = 0) -> None:
        super().__init__(message)
        self.code = code

    @property
    def passing(self) -> bool:
        return self.code == 429 or self.code >= 500


class _Connection(http.client.HTTPConnection):
    def __init__(self, path: Path) -> None:
        super().__init__("localhost")
        self._path = path

    def connect(self) -> None:
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(_TIMEOUT)
        self.sock.connect(str(self._path))


class Cluster:
    """Its methods raise PluginError."""

    def __init__(self, namespace: str, directory: Path) -> None:
        self.namespace = namespace
        self._directory = directory

    def request(self, method: str, path: str, body: Json | None = None) -> Json:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        with self.opened(method, path, {"Content-Type": kind}, body) as answer:
            found: Json = json.load(answer)
            return found

    def get(self, path: str) -> Json:
        return self.request("GET", path)

    @contextlib.contextmanager
    def opened(
        self, method: str, path: str, headers: Mapping[str, str], body: Json | None = None
    ) -> Iterator[http.client.HTTPResponse]:
        with contextlib.closing(_Connection(self._directory / "socket")) as connection:
            try:
                connection.request(method, path, json.dumps(body) if body else None, dict(headers))
                answer = connection.getresponse()
                if answer.status >= 300:
                    raise PluginError(self._explain(answer), answer.status)
                yield answer
            except (http.client.HTTPException, ConnectionError, TimeoutError) as error:
                raise PluginError(
                    f"the connection to the API server failed: {error!r}", 502
                ) from None

    def _explain(self, answer: http.client.HTTPResponse) -> str:
        text = answer.read(1 << 16).decode(errors="replace").strip()
        with contextlib.suppress(ValueError, TypeError, KeyError):
            return str(json.loads(text)["message"])
        if text:
            return text
        said = (self._directory / "log").read_text(errors="replace").strip()
        return f"cannot reach the API server: {said.rpartition('proxying request: ')[2][-500:]}"


@contextlib.contextmanager
def connected(flags: list[str], namespace: str | None) -> Iterator[Cluster]:
    """`flags` are kubectl's own."""
    namespace = namespace or default_namespace(flags)
    with (
        tempfile.TemporaryDirectory(prefix="fleettrace-", dir=children.socket_parent()) as name,
        (Path(name) / "log").open("wb") as log,
    ):
        command = ["kubectl", *flags, "proxy", f"--unix-socket={name}/socket"]
        with children.start(command, stdout=subprocess.PIPE, stderr=log) as proxy:
            try:
                if not (proxy.stdout and proxy.stdout.readline()):
                    raise PluginError(
                        (Path(name) / "log").read_text().removeprefix("error: ").strip()
                    )
                yield Cluster(namespace, Path(name))
            finally:
                proxy.kill()


def default_namespace(flags: list[str]) -> str:
    command = ["kubectl", *flags, "config", "view", "--minify", "-o", "jsonpath={..namespace}"]
    shown = subprocess.run(command, capture_output=True, text=True, check=False)
    if shown.returncode:
        raise PluginError(shown.stderr.removeprefix("error: ").strip())
    return shown.stdout or "default"
