"""Runs `fleettrace host` as a process, as its pod would."""

import contextlib
import copy
import json
import socket

from fleettrace.api.status import Recorder, Status, now
from fleettrace.report import Progress
from fleettrace_common.control.client import ControlClient, ControlError
from fleettrace_common.plan.job import Policy, Store, Timeouts
from fleettrace_common.plan.takeover import next_job
from tests.support.clients import until
from tests.support.daemons import FLEETTRACE
from tests.support.jobs import plan


class HostProcess:
    def __init__(
        self, daemons, base, spec, nodes=("a",), store=None, wrapper=(), policy=None, **timeouts
    ):
        self.directory = base / "scratch"
        self.directory.mkdir(exist_ok=True)
        self._daemons, self._base, self._wrapper = daemons, base, wrapper
        stores = {"default": store or Store(url=f"file://{base / 'store'}")}
        policy = Policy(stores=stores, timeouts=Timeouts(**timeouts), **policy or {})
        self.job = plan(spec, {name: {} for name in nodes}, pod_nodes=nodes, policy=policy)
        (base / "job").write_text(self.job.pack())
        (base / "token").write_text("secret")
        self.start()

    def start(self):
        base = self._base
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.address = f"127.0.0.1:{listener.getsockname()[1]}"
            self.process = self._daemons.spawn(
                *(*self._wrapper, FLEETTRACE, "host", f"--job={base / 'job'}"),
                *(f"--relays={self._daemons.relay_endpoint}", f"--directory={self.directory}"),
                *(f"--control=fd://{listener.fileno()}", f"--token-file={base / 'token'}"),
                f"--result={base / 'result'}",
                pass_fds=[listener.fileno()],
            )

    def successor(self, wrapper=(), triggers=None):
        """Start the host that takes over from this one."""
        other = copy.copy(self)
        so_far = Status(recorder=Recorder(takeovers=self.job.takeovers + 1), triggers=triggers)
        other.job, other._wrapper = next_job(self.job, so_far, now()), wrapper
        other.directory = self.directory.with_name(f"scratch-{other.job.takeovers}")
        other.directory.mkdir()
        (self._base / "job").write_text(other.job.pack())
        other.start()
        return other

    async def reaches(self, check, timeout=30):
        async def there():
            assert self.process.poll() is None, (self._base / "result").read_text()
            with contextlib.suppress(ControlError):
                progress = await self._call("progress", self.job.session.uid)
                return check(progress) and progress

        return await until(there, timeout, pause=0.05)  # Each request costs both sides CPU time.

    async def widen(self, job):
        await self._call("widen", job)

    async def fire(self, firing):
        await self._call("fire", self.job.session.uid, firing)

    async def answer(self, nodes):
        await self._call("answer", self.job.session.uid, nodes)

    async def live_report(self):
        return json.loads(await self._call("report", self.job.session.uid))

    async def stop(self):
        await self._call("stop", self.job.session.uid)

    async def has_wrapped(self):
        return b"overwritten" in await self._call("report", self.job.session.uid)

    async def result(self):
        await until(lambda: self.process.poll() is not None, 60)
        return Progress.model_validate_json((self._base / "result").read_bytes())

    def stored(self, name):
        return (self._base / "store" / self.job.folder / name).read_bytes()

    def report(self):
        return json.loads(self.stored("report.json"))

    async def _call(self, method, *arguments):
        async with contextlib.aclosing(ControlClient(self._base / "token")) as client:
            return await getattr(client, method)(self.address, *arguments)


def problems(progress):
    return [(it.node, it.reason) for it in progress.problems]
