"""Real daemons, ours or stock, on sockets of their own."""

import contextlib
import itertools
import os
import secrets
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

FLEETTRACE = str(Path(sys.executable).with_name("fleettrace"))
_STOCK_NAMES = {"traced": "traced", "relay": "traced_relay", "probes": "traced_probes"}


def stock(program):
    if not os.environ.get("PERFETTO_BIN"):
        pytest.skip("PERFETTO_BIN does not name a folder of stock Perfetto programs")
    return str(Path(os.environ["PERFETTO_BIN"], program))


def _ports():
    """This worker's share of the ports below those that the kernel gives to connections.

    It starts at a random one, since other runs may be using the same share.
    """
    first_ephemeral = int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    ports = range(10_000 + worker, max(first_ephemeral, 20_000), workers)
    return itertools.islice(itertools.cycle(ports), secrets.randbelow(len(ports)), None)


_PORTS = _ports()


def free_port():
    """Return a port that no later call, other worker or outgoing connection takes meanwhile."""
    for port in itertools.islice(_PORTS, 1000):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("there is no free port")


def ahead(seconds):
    """Return a prefix that runs a command with its boot clock this many seconds ahead."""
    as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
    prefix = ["unshare", *as_root, "--time", f"--boottime={seconds}", "--fork", "--kill-child"]
    if subprocess.run([*prefix, "true"], check=False).returncode and not os.environ.get("CI"):
        pytest.skip("this user cannot make a time namespace")
    return prefix


def as_root():
    """Require root, which tracing the kernel, mounts and firewalls need."""
    if os.geteuid() and not os.environ.get("CI"):
        pytest.skip("only root can do this")


def until(check, timeout=30):
    deadline = time.monotonic() + timeout
    while not (value := check()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def _is_listening(path):
    """A socket's file exists a moment before it takes connections."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(path) == 0


class Daemons(contextlib.ExitStack):
    def __init__(self, directory):
        super().__init__()
        self.directory = directory
        self.consumer_socket = str(directory / "consumer")
        self.host_socket = str(directory / "producer")
        self.relay_endpoint = f"127.0.0.1:{free_port()}"
        self.env = os.environ | {
            "PERFETTO_CONSUMER_SOCK_NAME": self.consumer_socket,
            "PERFETTO_PRODUCER_SOCK_NAME": self.host_socket,
        }

    def spawn(self, *command, env=None, **options):
        process = subprocess.Popen(command, env=self.env | (env or {}), **options)
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def start(self, daemon, *flags, kind="ours", wrapper=(), **env):
        program = [FLEETTRACE, daemon] if kind == "ours" else [stock(_STOCK_NAMES[daemon])]
        return self.spawn(*wrapper, *program, *flags, env=env)

    def traced(self, kind="ours", flags=(), wrapper=()):
        sockets = f"{self.host_socket},{self.relay_endpoint}"
        process = self.start(
            "traced",
            "--enable-relay-endpoint",
            *flags,
            kind=kind,
            wrapper=wrapper,
            PERFETTO_PRODUCER_SOCK_NAME=sockets,
        )
        until(lambda: _is_listening(self.consumer_socket))
        return process

    def node_socket(self, node):
        return str(self.directory / node)

    def relay(self, node, kind="ours", wrapper=(), flags=(), host=None):
        process = self.start(
            "relay",
            *flags,
            kind=kind,
            wrapper=wrapper,
            PERFETTO_MACHINE_NAME=node,
            PERFETTO_RELAY_SOCK_NAME=host or self.relay_endpoint,
            PERFETTO_PRODUCER_SOCK_NAME=self.node_socket(node),
        )
        until(lambda: _is_listening(self.node_socket(node)))
        return process

    def probes(self, node, *flags, kind="ours", wrapper=()):
        name = self.node_socket(node)
        return self.start(
            "probes", *flags, kind=kind, wrapper=wrapper, PERFETTO_PRODUCER_SOCK_NAME=name
        )
