"""Runs a job's processes on this machine: one host, and a relay and probes for each node.

These are the same daemons as in a cluster, controlled through the same APIs. This process opens
their TCP sockets on loopback and passes them down, so no other process can take a port first.
"""

import asyncio
import contextlib
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator
from datetime import timedelta
from pathlib import Path

from fleettrace.api import status
from fleettrace.api.status import Phase
from fleettrace.report import Progress, Report
from fleettrace_cli import subprocesses
from fleettrace_common.control.authority import Authorities
from fleettrace_common.control.client import ControlClient, ControlError
from fleettrace_common.control.routes import Route
from fleettrace_common.control.span_routes import RECEIVER, SpanRoute
from fleettrace_common.ipc import tls
from fleettrace_common.plan.job import Job

_EXIT_TIMEOUT = 5
_LOG_LINES = 10
_LIFETIME = timedelta(days=60)
"""The certificates' lifetime, which exceeds any session. Their authority ends with this process."""


class LocalFleet:
    def __init__(
        self, job: Job, scratch: Path, trace_directory: Path, otlp: socket.socket | None
    ) -> None:
        """`otlp` is the socket on which to receive OpenTelemetry spans."""
        self._otlp = otlp
        self._unrouted_receiver: str | None = None
        self._job = job
        self._scratch = scratch
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._authorities = Authorities(_LIFETIME).rotated(status.now())
        self._client = ControlClient(self._authorities.issue(tls.OPERATOR))
        self._host_restarted = False
        self._result = os.memfd_create("result")
        """The host's result is in memory, because it has to be written when the disk is full."""
        self._trace_directory = trace_directory
        self._host_control = ""
        self._unrouted: dict[str, Route] = {}
        self._progress = Progress(message="starting the daemons")

    def start(self) -> None:
        uid = self._job.session.uid
        (self._scratch / "job").write_text(self._job.pack())
        relays, self._host_control = self._start_host()
        command = ["relay", self._tls_flag(tls.AGENT)]
        for node in self._job.nodes:
            env = {
                "PERFETTO_MACHINE_NAME": node,
                "PERFETTO_PRODUCER_SOCK_NAME": self.socket_of(node),
            }
            credentials = self._authorities.issue(tls.relay_name(uid, node))
            route = Route(uid, relays, self._job.recording_time, credentials=credentials)
            (control,) = self._spawn(f"relay of {node}", command, ("--control",), env)
            self._unrouted[control] = route
            self._spawn(f"probes of {node}", ["probes"], (), env)
            if node in self._job.profiled_nodes:
                self._spawn(f"profiler of {node}", ["profiler"], (), env)
        if self._otlp:
            fd = self._otlp.fileno()
            command = ["otlp", f"--both=fd://{fd}", self._tls_flag(tls.AGENT)]
            (self._unrouted_receiver,) = self._spawn(
                "OTLP receiver", command, ("--control",), fd=fd
            )

    async def progress(self) -> Progress:
        if self._processes["host"].poll() is not None:
            if written := os.pread(self._result, os.fstat(self._result).st_size, 0):
                result = Progress.model_validate_json(written)
                if result.abridged and (url := result.report_url):
                    report = Path(url.removeprefix("file://")).read_bytes()
                    return Report.model_validate_json(report).outcome(url)
                return result
            if self._host_restarted or self._progress.phase is Phase.STARTING:
                return self._crash("host")
            # Restart the host as the kubelet would, so that it stores what it has written.
            self._host_restarted = True
            _, self._host_control = self._start_host()
        if self._progress.phase is Phase.STARTING:
            for name, process in self._processes.items():
                if name != "host" and process.poll() is not None:
                    return self._crash(name)
        await asyncio.gather(*map(self._route, list(self._unrouted)), self._route_spans())
        with contextlib.suppress(ControlError):
            self._progress = await self._client.progress(self._host_control, self._job.session.uid)
        return self._progress

    def socket_of(self, node: str) -> str:
        return str(self._scratch / f"{self._job.nodes.index(node)}.sock")

    def pid_of(self, daemon: str) -> int:
        return self._processes[daemon].pid

    async def stop(self) -> None:
        with contextlib.suppress(ControlError):
            await self._client.stop(self._host_control, self._job.session.uid)

    async def close(self) -> None:
        await self._client.aclose()
        for process in self._processes.values():
            process.terminate()
        for process in self._processes.values():
            try:
                process.wait(_EXIT_TIMEOUT)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        os.close(self._result)

    def _start_host(self) -> list[str]:
        command = [
            "host",
            f"--job={self._scratch / 'job'}",
            f"--directory={self._trace_directory}",
            f"--result=/proc/self/fd/{self._result}",
            self._tls_flag(tls.host_name(self._job.session.uid)),
        ]
        return self._spawn("host", command, ("--relays", "--control"), fd=self._result)

    def _tls_flag(self, name: str) -> str:
        if not (self._scratch / name).exists():
            self._authorities.issue(name).write(self._scratch / name)
        return f"--tls={self._scratch / name}"

    async def _route(self, relay: str) -> None:
        with contextlib.suppress(ControlError):
            await self._client.set_routes(relay, [self._unrouted[relay]])
            del self._unrouted[relay]

    async def _route_spans(self) -> None:
        if not self._unrouted_receiver:
            return
        job, uid = self._job, self._job.session.uid
        route = SpanRoute(
            id=uid,
            address=self._host_control,
            ttl_seconds=job.recording_time,
            nodes=sorted(job.span_nodes),
            default_node=min(job.span_nodes, default=None),
            tls=self._authorities.issue(tls.relay_name(uid, RECEIVER)).files(),
        )
        with contextlib.suppress(ControlError):
            await self._client.set_span_routes(self._unrouted_receiver, [route])
            self._unrouted_receiver = None

    def _spawn(
        self,
        name: str,
        command: list[str],
        listeners: tuple[str, ...],
        env: dict[str, str] | None = None,
        fd: int | None = None,
    ) -> list[str]:
        """Start a daemon with a socket for each flag in `listeners`; return their addresses."""
        inherited = {key: it for key, it in os.environ.items() if not key.startswith("PERFETTO_")}
        with contextlib.ExitStack() as stack:
            opened = [
                stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in listeners
            ]
            flags = [
                f"{flag}=fd://{it.fileno()}" for flag, it in zip(listeners, opened, strict=True)
            ]
            log = stack.enter_context(self._log(name).open("wb"))
            self._processes[name] = subprocesses.start(
                [sys.executable, "-P", "-m", "fleettrace_cli", *command, *flags],
                env=inherited | (env or {}),
                stdout=log,
                stderr=log,
                pass_fds=[it.fileno() for it in opened] + ([] if fd is None else [fd]),
            )
            return [f"127.0.0.1:{it.getsockname()[1]}" for it in opened]

    def _log(self, name: str) -> Path:
        return self._scratch / f"{[*self._processes, name].index(name)}.log"

    def _crash(self, name: str) -> Progress:
        log = self._log(name).read_text(errors="replace")
        tail = "\n".join(log.splitlines()[-_LOG_LINES:])
        message = f"the {name} ended with code {self._processes[name].returncode}:\n{tail}"
        return Progress(phase=Phase.FAILED, reason="Crashed", message=message)


@contextlib.asynccontextmanager
async def running(
    job: Job, trace_directory: Path, otlp: socket.socket | None = None
) -> AsyncIterator[LocalFleet]:
    with tempfile.TemporaryDirectory(
        prefix="fleettrace-", dir=subprocesses.socket_parent()
    ) as scratch:
        fleet = LocalFleet(job, Path(scratch), trace_directory, otlp)
        try:
            fleet.start()
            yield fleet
        finally:
            await fleet.close()
