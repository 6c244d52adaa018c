"""What a node pays for its relay and probes: idle, and recording `scheduling`.

The idle figures are measured over 10 s. The workload is two processes that compute between context
switches for 5 s, and it is timed both without a session and with one. The noise of that comparison
is about 4% in either direction. Our daemons use TLS, which the stock ones do not have.
"""

import asyncio
import os
import time
import timeit
from datetime import timedelta

from benchmarks import local_session
from benchmarks.measuring import cpu_seconds, medians, peak_mib, scratch_daemons
from fleettrace.api import status
from fleettrace.api.status import Phase
from fleettrace_common.control.authority import Authorities
from fleettrace_common.ipc import tls
from fleettrace_common.wire.consumer_pb2 import ALL_STARTED
from tests.support import kernel, trace_processor
from tests.support.clients import Consumer, until
from tests.support.daemons import Daemons, free_port
from tests.support.jobs import plan

REPEATS = 3
SWITCHES_A_SECOND = 10_000
SECONDS = 5
IDLE_SECONDS = 10

_SPEC = {"presets": ["scheduling"], "duration": "1m"}


def _spent(pids: list[int]) -> float:
    return sum(map(cpu_seconds, pids))


def _idle() -> dict[str, float]:
    """Measure idle agents.

    Ours run as in the chart, with no route; the stock relay needs a host.
    """
    with kernel.confinement() as confined, scratch_daemons() as daemons:
        authorities = Authorities(timedelta(days=1)).rotated(status.now())
        authorities.issue(tls.AGENT).write(keys := daemons.directory / "tls")
        ports = (f"--{it}=127.0.0.1:{free_port()}" for it in ("control", "monitoring"))
        socket = {"PERFETTO_PRODUCER_SOCK_NAME": daemons.node_socket("ours")}
        daemons.traced("stock")
        pairs = {
            "ours": [
                daemons.start("relay", *ports, f"--tls={keys}", **socket).pid,
                daemons.probes("ours").pid,
            ],
            "stock": [
                daemons.relay("stock", "stock").pid,
                daemons.probes("stock", kind="stock", wrapper=confined).pid,
            ],
        }
        time.sleep(4)
        before = {kind: _spent(pids) for kind, pids in pairs.items()}
        time.sleep(IDLE_SECONDS)
        return {
            f"{kind}, {name}": value
            for kind, pids in pairs.items()
            for name, value in (
                ("% of a core", (_spent(pids) - before[kind]) / IDLE_SECONDS * 100),
                ("MiB", sum(peak_mib(it, "VmRSS") for it in pids)),
            )
        }


async def _work(daemons: Daemons, work: int) -> tuple[int, float]:
    """The workload's pid, and how long it took."""
    began = time.monotonic()
    workload = daemons.spawn(*kernel.ping_pong(SWITCHES_A_SECOND // 2 * SECONDS, work=work))
    await asyncio.to_thread(os.waitpid, workload.pid, os.WUNTRACED)
    return workload.pid, time.monotonic() - began


async def _ours(work: int, kind: str = "ours", scope: str = "Cluster") -> dict[str, float]:
    with scratch_daemons() as daemons:
        _, untraced = await _work(daemons, work)
        job = local_session.job_for(_SPEC | {"scope": scope}, ["node"], daemons.directory)
        async with local_session.running(job, daemons.directory) as session:
            await session.reaches(Phase.RECORDING)
            await asyncio.sleep(1)
            pids = [session.pid_of(f"{it} of node") for it in ("relay", "probes")]
            before = _spent(pids)
            pid, traced = await _work(daemons, work)
            spent = _spent(pids) - before
            _, trace = await session.result()
            afterwards = sum(peak_mib(it, "VmRSS") for it in pids)
    return _figures(kind, trace, pid, spent, traced, untraced) | {f"{kind}, MiB after": afterwards}


async def _stock(work: int) -> dict[str, float]:
    with kernel.confinement() as confined, scratch_daemons() as daemons:
        daemons.traced("stock")
        pids = [
            daemons.relay("node", "stock").pid,
            daemons.probes("node", kind="stock", wrapper=confined).pid,
        ]
        consumer = await Consumer.connect(daemons.consumer_socket)
        await consumer.wait_for_source("linux.ftrace")
        _, untraced = await _work(daemons, work)
        started = consumer.observe(ALL_STARTED)
        with (trace := daemons.directory / "trace").open("wb") as file:
            await consumer.enable(plan(_SPEC, {"node": {}}).config, file.fileno())
        await until(started.copy)
        await consumer.flush()
        before = _spent(pids)
        pid, traced = await _work(daemons, work)
        spent = _spent(pids) - before
        await consumer.finish()
        return _figures("stock", trace.read_bytes(), pid, spent, traced, untraced)


def _figures(
    kind: str, trace: bytes, pid: int, spent: float, traced: float, untraced: float
) -> dict[str, float]:
    with trace_processor.opened(trace) as opened:
        own = opened.value(f"select count(*) from sched join thread using (utid) where tid = {pid}")
    if own < SWITCHES_A_SECOND // 2 * SECONDS:
        raise SystemExit(f"{kind} has only {own} of the workload's switches")
    return {
        f"{kind}, % of a core": spent / traced * 100,
        f"{kind}, % slowdown": (traced / untraced - 1) * 100,
        f"{kind}, switches a second": 2 * own / traced,
    }


def main() -> None:
    a_term = min(timeit.repeat("sum(range(20_000))", number=100)) / 100 / 20_000
    work = int(2 / SWITCHES_A_SECOND / a_term * 0.95)

    def both() -> dict[str, float]:
        scoped = asyncio.run(_ours(work, "ours for one namespace", "Namespace"))
        return asyncio.run(_ours(work)) | scoped | asyncio.run(_stock(work))

    for title, once in (("idle", _idle), ("recording", both)):
        for name, value in medians(once, REPEATS).items():
            print(f"{title}, {name}: {value:.3f}", flush=True)


if __name__ == "__main__":
    main()
