"""The web server on the loopback interface. It has a page, the trace, and a local UI if any.

The page shows the UI in a frame and posts the trace to it, which is how Perfetto documents that its
UI is embedded. So the UI never fetches from this computer, which browsers may forbid to a public
site. The UI also rewrites only its frame's address, so a reload starts at the finding again.
"""

import contextlib
import importlib.resources
import json
import secrets
import shutil
import sys
from collections.abc import Mapping
from functools import partial
from http import HTTPStatus
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, urlencode

from fleettrace_cli.errors import CommandError

PUBLIC_UI = "https://ui.perfetto.dev"

_PAGE = b"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>fleettrace</title>
<style>
  body { margin: 0; height: 100vh; display: flex; flex-direction: column; font-family: sans-serif }
  iframe { flex: 1; border: 0 }
  p { margin: 0; padding: 1em; background: #fff3cd }
</style>
<p id="silent" hidden>The Perfetto UI does not answer. If your browser keeps it from running inside
  this page, <button>open it in a tab of its own</button>. With no network, give
  <code>open</code> a local UI with <code>--ui</code>.</p>
<p id="failed" hidden></p>
<script src="page.js"></script>
"""


class Content(NamedTuple):
    trace: Path
    in_front: bytes
    """Packets that are served before the trace's own."""
    parameters: Mapping[str, str]
    """Those of the UI's URL."""
    node_names: Mapping[int, str]
    """By machine id."""
    ui: Path | None
    """None stands for the public UI."""


class Server(ThreadingHTTPServer):
    # On Windows, this setting would let the server take a port that another one is serving.
    allow_reuse_address = sys.platform != "win32"

    def __init__(self, content: Content, port: int) -> None:
        try:
            super().__init__(("127.0.0.1", port), partial(_Handler, directory=content.ui))
        except (OSError, OverflowError) as error:
            raise CommandError(
                f"cannot serve on port {port}: {error}; is a trace open already?"
            ) from None
        self.content = content
        self.address = f"127.0.0.1:{self.server_port}"
        self.folder = f"/{secrets.token_urlsafe(16)}/"
        """Other users of this computer can connect too, so the trace's path is a secret."""
        self.url = f"http://{self.address}{self.folder}"


class _Handler(SimpleHTTPRequestHandler):
    server: Server
    # Python would take these from the Windows registry, where they are often wrong.
    extensions_map = {  # noqa: RUF012
        ".html": "text/html",
        ".js": "text/javascript",
        ".css": "text/css",
        ".wasm": "application/wasm",
    }

    def do_GET(self) -> None:
        content, name = self.server.content, self.path.removeprefix(self.server.folder)
        with contextlib.suppress(ConnectionError):
            # Refuse DNS rebinding: such a request has another site's name in its Host header.
            if self.headers["Host"] != self.server.address:
                self.send_error(HTTPStatus.FORBIDDEN)
            elif self.path.startswith(self.server.folder):
                self._send_own(name, content)
            elif content.ui:
                super().do_GET()
            else:
                self.send_error(HTTPStatus.NOT_FOUND)

    def do_HEAD(self) -> None:
        self.send_error(HTTPStatus.METHOD_NOT_ALLOWED)

    def log_message(self, format: str, *args: object) -> None:
        pass

    def _send_own(self, name: str, content: Content) -> None:
        match name:
            case "":
                self._send("text/html", _PAGE)
            case "page.js":
                script = importlib.resources.files(__package__).joinpath(name).read_bytes()
                self._send("text/javascript", script)
            case "start.json":
                self._send("application/json", json.dumps(_start(content)).encode())
            case "trace" if content.trace.is_file():
                with content.trace.open("rb") as file:
                    size = content.trace.stat().st_size
                    self._send("application/octet-stream", content.in_front, size)
                    shutil.copyfileobj(file, self.wfile)
            case _:
                self.send_error(HTTPStatus.NOT_FOUND)

    def _send(self, content_type: str, body: bytes, to_follow: int = 0) -> None:
        frames = "'self'" if self.server.content.ui else PUBLIC_UI
        policy = f"default-src 'self'; style-src 'unsafe-inline'; frame-src {frames}"
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body) + to_follow))
        self.send_header("Content-Security-Policy", f"{policy}; frame-ancestors 'none'")
        self.send_header("Cache-Control", "no-store")
        self.send_header("Referrer-Policy", "no-referrer")
        self.end_headers()
        self.wfile.write(body)


def _start(content: Content) -> dict[str, object]:
    """The parameters are in the URL's fragment, which a browser does not send to the UI's site."""
    query = urlencode(content.parameters, quote_via=quote)
    ui = f"{'' if content.ui else PUBLIC_UI}/#!/viewer?{query}"
    return {"ui": ui, "title": content.trace.name, "nodes": content.node_names}
