"""Sends the plugin's requests to the API server, through `kubectl proxy`."""

import argparse
import contextlib
import http.client
import json
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from http import HTTPStatus
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

from fleettrace.api.base import API_VERSION
from fleettrace_cli.errors import CommandError
from fleettrace_cli.kubectl import cluster_flags, proxy

Json = dict[str, Any]

_TIMEOUT = 90
_LOGIN_TIMEOUT = 600
"""The timeout of the first request, which may have to wait for the user to log in."""
_POD_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_RETRY_TIMEOUT = 30.0
"""For how many seconds a temporary failure, such as a restart of the operator, is retried."""

_Result = TypeVar("_Result")


class PluginError(CommandError):
    """An error of the plugin. `code` is the HTTP status, if there was one."""

    def __init__(self, message: str, code: int = 0) -> None:
        super().__init__(message)
        self.code = code

    @property
    def is_temporary(self) -> bool:
        return self.code == 429 or self.code >= 500


class _Connection(http.client.HTTPConnection):
    def __init__(self, through: proxy.Proxy, timeout: float) -> None:
        super().__init__("localhost", timeout=timeout)
        self._proxy = through

    def connect(self) -> None:
        self.sock = self._proxy.connect(self.timeout)


class Cluster:
    """A client for the API server. Its methods raise PluginError."""

    def __init__(self, namespace: str, through: proxy.Proxy, flags: list[str]) -> None:
        self.namespace = namespace
        self._flags = cluster_flags.to_repeat(flags)
        self._proxy = through
        self._timeout = _LOGIN_TIMEOUT

    def command(self, name: str, *arguments: str) -> list[str]:
        """Return the words of one of the plugin's commands, for this cluster and namespace."""
        return ["kubectl", "fleettrace", name, *arguments, "-n", self.namespace, *self._flags]

    def collection(self, plural: str) -> str:
        """Return the path of one of fleettrace's resources in this namespace."""
        return f"/apis/{API_VERSION}/namespaces/{quote(self.namespace, safe='')}/{plural}"

    def request(self, method: str, path: str, body: Json | None = None) -> Json:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        with self.opened(method, path, {"Content-Type": kind}, body) as answer:
            found: Json = json.load(answer)
            return found

    def get(self, path: str) -> Json:
        return self.request("GET", path)

    def get_if_visible(self, path: str) -> Json:
        """Return {} if it does not exist, or if the user may not read it."""
        try:
            return self.get(path)
        except PluginError as error:
            if error.code not in (HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND):
                raise
            return {}

    @contextlib.contextmanager
    def opened(
        self, method: str, path: str, headers: Mapping[str, str], body: Json | None = None
    ) -> Iterator[http.client.HTTPResponse]:
        timeout, self._timeout = self._timeout, _TIMEOUT
        with contextlib.closing(_Connection(self._proxy, timeout)) as connection:
            try:
                content = json.dumps(body) if body else None
                connection.request(method, self._proxy.prefix + path, content, dict(headers))
                answer = connection.getresponse()
                if answer.status >= 300:
                    raise self._error(answer)
                yield answer
            except (http.client.HTTPException, ConnectionError, TimeoutError) as error:
                raise PluginError(
                    f"the connection to the API server failed: {error!r}", 502
                ) from None

    def _error(self, answer: http.client.HTTPResponse) -> PluginError:
        text = answer.read(1 << 16).decode(errors="replace").strip()
        with contextlib.suppress(ValueError, TypeError, KeyError):
            text = str(json.loads(text)["message"])
        if answer.status == 401:
            return PluginError(f"you must be logged in to the server ({text})", 401)
        if text:
            return PluginError(text, answer.status)
        cause = self._proxy.last_error()
        if cause.startswith("getting credentials"):
            return PluginError(cause, 401)  # Not retried, since that would prompt again.
        return PluginError(f"cannot reach the API server: {cause}", answer.status)


def retried(action: Callable[[], _Result], progress: Callable[[], int] = lambda: 0) -> _Result:
    """Retry temporary failures until `progress` has not grown for `_RETRY_TIMEOUT` seconds."""
    furthest, deadline = -1, 0.0
    while True:
        try:
            return action()
        except PluginError as error:
            if progress() > furthest:
                furthest, deadline = progress(), time.monotonic() + _RETRY_TIMEOUT
            if not error.is_temporary or time.monotonic() > deadline:
                raise
        time.sleep(1)


def chosen_by(args: argparse.Namespace) -> contextlib.AbstractContextManager[Cluster]:
    """Connect to the cluster that a command's flags choose."""
    if not shutil.which("kubectl"):
        raise PluginError("kubectl is not on PATH")
    return connected(cluster_flags.given(args), args.namespace)


@contextlib.contextmanager
def connected(flags: list[str], namespace: str | None) -> Iterator[Cluster]:
    """Start `kubectl proxy`, and yield a client for it. `flags` are passed to kubectl."""
    namespace = namespace or default_namespace(flags)
    with proxy.running(flags) as started:
        if not started.wait_until_serving():
            raise PluginError(started.last_error() or "`kubectl proxy` did not start")
        yield Cluster(namespace, started, flags)


def default_namespace(flags: list[str]) -> str:
    command = ["kubectl", *flags, "config", "view", "--minify", "-o", "jsonpath={..namespace}"]
    shown = subprocess.run(
        command, capture_output=True, encoding="utf-8", errors="replace", check=False
    )
    if not shown.returncode:
        return shown.stdout or "default"
    if "current-context must exist" not in shown.stderr:
        raise PluginError(shown.stderr.removeprefix("error: ").strip())
    # kubectl needs no kubeconfig in a pod, or when it is given --server.
    with contextlib.suppress(OSError):
        return os.environ.get("POD_NAMESPACE") or _POD_NAMESPACE.read_text().strip()
    return "default"
