"""Runs `kubectl proxy`, so that every server address and way to log in works as in kubectl.

A login plugin that kubectl starts may ask for a password or show a link. So the proxy shares this
process's terminal, and all that it prints is passed on, except for its own log.

The proxy acts with the user's credentials, so no other user may reach it. It listens on a UNIX
socket in a private directory. Python has no such sockets on Windows, so there it listens on a
loopback port, and serves only below a random path.
"""

import contextlib
import os
import re
import secrets
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

import psutil

from fleettrace_cli import subprocesses

_LOG_LINE = re.compile(rb"^(?:[IWEF]\d{4} [\d:.]+ +\d+ \S+\] |error: )(.*)\n?", re.MULTILINE)
_LOG_DELAY = 0.5


class Proxy:
    def __init__(self, flags: list[str], directory: Path) -> None:
        self._socket_path = directory / "socket"
        self._port = 0
        self.prefix = ""
        """What the path of each request must begin with."""
        listening = [f"--unix-socket={self._socket_path}"]
        if sys.platform == "win32":
            self.prefix = f"/{secrets.token_hex(16)}"
            listening = ["--address=127.0.0.1", "--port=0", f"--api-prefix={self.prefix}/"]
        self._last_error = ""
        self._logged = threading.Event()
        # Without --append-server-path it drops the path of a server behind Rancher or Teleport.
        command = ["kubectl", *flags, "proxy", "--append-server-path"]
        self._process = subprocesses.start_in_foreground(
            [*command, *listening],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        threading.Thread(target=self._forward_prompts, daemon=True).start()

    def wait_until_serving(self) -> bool:
        """Wait until the proxy is serving. Returns False if it has exited instead."""
        assert self._process.stdout
        line = self._process.stdout.readline()
        if port := re.search(rb" 127\.0\.0\.1:(\d+)", line):
            self._port = int(port[1])
        return bool(line)

    def connect(self, timeout: float | None) -> socket.socket:
        if sys.platform == "win32":
            return socket.create_connection(("127.0.0.1", self._port), timeout)
        with contextlib.ExitStack() as unless_connected:
            sock = unless_connected.enter_context(socket.socket(socket.AF_UNIX))
            sock.settimeout(timeout)
            sock.connect(str(self._socket_path))
            unless_connected.pop_all()
        return sock

    def last_error(self) -> str:
        """Return the last error in the proxy's log. Its HTTP answer is only an empty 500."""
        self._logged.wait(_LOG_DELAY)
        self._logged.clear()
        return self._last_error.rpartition("proxying request: ")[2][-500:]

    def end(self) -> None:
        """Kill the proxy and any login plugin, which would otherwise keep reading the terminal."""
        children = []
        with contextlib.suppress(psutil.Error):
            children = psutil.Process(self._process.pid).children(recursive=True)
        self._process.kill()
        for child in children:
            with contextlib.suppress(psutil.Error):
                child.kill()
        self._process.wait()

    def _forward_prompts(self) -> None:
        assert self._process.stderr
        while printed := os.read(self._process.stderr.fileno(), 1 << 16):
            if logged := _LOG_LINE.findall(printed):
                self._last_error = logged[-1].decode(errors="replace")
                self._logged.set()
            with contextlib.suppress(OSError):
                os.write(2, _LOG_LINE.sub(b"", printed))


@contextlib.contextmanager
def running(flags: list[str]) -> Iterator[Proxy]:
    with (
        tempfile.TemporaryDirectory(prefix="fleettrace-", dir=subprocesses.socket_parent()) as name,
        _terminal_restored(),
    ):
        proxy = Proxy(flags, Path(name))
        try:
            yield proxy
        finally:
            proxy.end()


@contextlib.contextmanager
def _terminal_restored() -> Iterator[None]:
    """Restore the terminal afterwards, since an interrupted password prompt leaves echo off."""
    if sys.platform == "win32":
        yield
        return
    import termios

    before = termios.tcgetattr(0) if sys.stdin and sys.stdin.isatty() else None
    try:
        yield
    finally:
        with contextlib.suppress(OSError, termios.error):
            if before and os.tcgetpgrp(0) == os.getpgrp() and termios.tcgetattr(0) != before:
                termios.tcsetattr(0, termios.TCSANOW, before)
