"""What a node pays to keep five minutes of history, and how long a snapshot of it takes.

One real node records with the defaults of `record --keep 5m`, while a server answers 1,000 calls a
second and more processes bring the context switches to 10,000 a second. The relay's CPU time is
compared with what it needs to stream the same. Then simulated nodes, which are the relay's real
code in this process, each hold the packets of that node's snapshot. The time runs from the trigger
until the snapshot is in a store on this disk, and leaves out the analysis. Run nothing else
meanwhile, since every process adds to the switches.
"""

import asyncio
import contextlib
import os
import re
import socket
import sys
import time
import urllib.request
from functools import partial
from pathlib import Path

from benchmarks import local_session
from benchmarks.measuring import cpu_seconds, peak_mib, scratch_daemons
from fleettrace import producer
from fleettrace.api.status import Phase
from fleettrace.report import Report
from fleettrace_common.control.firings import Firing
from fleettrace_common.control.routes import Route
from fleettrace_common.ipc import producer_port, tls
from fleettrace_common.ipc.channels import SocketChannel
from fleettrace_common.ipc.server import Peer, Server
from fleettrace_common.linux import machine
from fleettrace_common.runtime import waiting
from fleettrace_relay.history import DEFAULT_SIZE, Room
from fleettrace_relay.machine import Machine
from fleettrace_relay.producer_port import Producer
from fleettrace_relay.route_table import RouteTable
from tests.support import traces
from tests.support.clients import until
from tests.support.daemons import free_port

KEEP = int(os.environ.get("KEEP", "300"))
SWITCHES_A_SECOND, CALLS_A_SECOND = 10_000, 1000
STREAMING_SECONDS = 30

_SPEC = {"mode": "Ring", "duration": "1h", "presets": ["system", "processes", "calls"]}
_TRUSTED = ("machine_id", "trusted_uid", "trusted_pid", "trusted_packet_sequence_id")
_LOAD = """
import os, random, socket, sys, time
kind, rate = sys.argv[1], float(sys.argv[2])
if kind == "calls":
    listener = socket.create_server(("127.0.0.1", 0))
    address = listener.getsockname()
    pairs = [(socket.create_connection(address), listener.accept()[0]) for _ in range(8)]
else:
    pairs = [socket.socketpair() for _ in range(8)]
for _, theirs in pairs:
    if not os.fork():
        for own, _ in pairs:
            own.close()
        while theirs.recv(9):
            sum(range(random.randrange(300)))
            theirs.send(b"ok")
        os._exit(0)
due = time.monotonic()
while True:
    own = random.choice(pairs)[0]
    own.send(b"get")
    own.recv(9)
    due += random.expovariate(rate)
    if (left := due - time.monotonic()) > 0:
        time.sleep(left)
"""


class _Session(local_session.Session):
    port = free_port()

    def _spawn(self, name, command, listeners, env=None, fd=None):
        flags = [f"--monitoring=127.0.0.1:{self.port}"] * name.startswith("relay")
        return super()._spawn(name, command + flags, listeners, env, fd)

    def history_mib(self) -> float:
        with urllib.request.urlopen(f"http://127.0.0.1:{self.port}/metrics") as answer:
            found = re.search(rb"(?m)^fleettrace_relay_history_bytes (\S+)", answer.read())
        return float(found[1]) / 2**20

    def start_host(self) -> list[Route]:
        """Start no other daemon, and return each node's route."""
        (self._scratch / "job").write_text(self._job.pack())
        relays, self._host_control = self._start_host()
        uid, issue = self._job.session.uid, self._authorities.issue
        names = (tls.relay_name(uid, it) for it in self._job.nodes)
        return [Route(uid, relays, 3600, credentials=issue(it)) for it in names]

    async def snapshot(self) -> tuple[float, Path, Report]:
        began, firing = time.monotonic(), Firing(name="manual", id="1", cause="a benchmark")
        await self._client.fire(self._host_control, self._job.session.uid, firing)

        async def stored() -> list:
            return (await self.progress()).artifacts

        (artifact,) = await until(stored, 3600, pause=0.1)
        trace = Path(artifact.url.removeprefix("file://"))
        report = Report.model_validate_json(trace.with_name("report.json").read_bytes())
        if report.problems:
            raise SystemExit(str(report.problems))
        return time.monotonic() - began, trace, report


@contextlib.asynccontextmanager
async def _session(spec: dict, nodes: list[str]):
    with scratch_daemons() as daemons:
        job = local_session.job_for(spec, nodes, daemons.directory)
        session = _Session(job, daemons.directory, {})
        try:
            yield session
        finally:
            await session.close()


def _switches() -> int:
    return int(re.search(r"ctxt (\d+)", Path("/proc/stat").read_text())[1])


async def _costs(session: _Session, seconds: float) -> dict[str, float]:
    session.start()
    await session.reaches(Phase.RECORDING)
    await asyncio.sleep(2)
    pids = {it: session.pid_of(f"{it} of node") for it in ("relay", "probes")}
    before, switches = {name: cpu_seconds(pid) for name, pid in pids.items()}, _switches()
    await asyncio.sleep(seconds)
    return {
        "switches a second": (_switches() - switches) / seconds,
        "relay, peak MiB": peak_mib(pids["relay"]),
    } | {f"{it}, % of a core": (cpu_seconds(pids[it]) - before[it]) / seconds * 100 for it in pids}


async def _switch_rate() -> float:
    await asyncio.sleep(0.5)
    before = _switches()
    await asyncio.sleep(3)
    return (_switches() - before) / 3


async def _pad_switches(daemons) -> None:
    """Start the calls, and a second load that brings the switches up to the goal."""
    load = partial(daemons.spawn, sys.executable, "-S", "-c", _LOAD)
    load("calls", str(CALLS_A_SECOND))
    of_calls, rate = await _switch_rate(), 1000.0
    if of_calls >= SWITCHES_A_SECOND:
        raise SystemExit("the machine is too busy: run nothing else")
    for _ in range(2):
        trial = load("switches", str(rate))
        rate *= (SWITCHES_A_SECOND - of_calls) / (await _switch_rate() - of_calls)
        trial.kill()
    load("switches", str(rate))


async def _real_node() -> list[bytes]:
    """Returns the node's packets."""
    with scratch_daemons() as daemons:
        await _pad_switches(daemons)
        async with _session(_SPEC, ["node"]) as session:
            _print("streaming", await _costs(session, STREAMING_SECONDS))
        async with _session(_SPEC | {"keep": f"{KEEP}s"}, ["node"]) as session:
            figures = await _costs(session, KEEP * 1.12)
            figures["history, MiB"] = session.history_mib()
            _, trace, report = await session.snapshot()
            figures["history, seconds"] = report.nodes[0].history_seconds
            figures["history as packets, MiB"] = report.nodes[0].bytes / 2**20
            _print("keeping", figures)
            packets = []
            for packet in traces.packets(trace.read_bytes()):
                if packet.machine_id and packet.trusted_packet_sequence_id > 1:
                    for field in (*_TRUSTED, "previous_packet_dropped"):
                        packet.ClearField(field)
                    packets.append(packet.SerializeToString())
            return packets


async def _simulated(count: int, packets: list[bytes]) -> dict[str, float]:
    """The first node's producer writes the packets, and the others share its blocks."""
    written, waiting_packets = asyncio.Event(), [packets]

    class Source(producer.DataSource):
        name = "test.history"

        async def record(self) -> None:
            if waiting_packets:
                for packet in waiting_packets.pop():
                    await self.writer.send(packet)
                self.writer.flush()
                written.set()
            await asyncio.Event().wait()

    names = [f"simulated-{it:03}" for it in range(count)]
    spec = {"mode": "Ring", "keep": "1h", "maxSize": "8Gi", "dataSources": [{"name": Source.name}]}
    async with _session(spec, names) as session, contextlib.AsyncExitStack() as stack:
        rooms = [Room(2 * DEFAULT_SIZE) for _ in names]
        for name, room, route in zip(names, rooms, session.start_host(), strict=True):
            node = Machine(Peer(1, 0, f"boot/{name}", name), machine.system_info(name), room)
            routing = stack.enter_context(contextlib.closing(RouteTable()))
            routing.add(node)
            routing.set_routes([route])
            near, far = map(SocketChannel, socket.socketpair())
            Server(near, {producer_port.SERVICE: partial(Producer, node)})
            writing = producer.Producer("load", [Source], memory_size=4 << 20, page_size=32 << 10)
            stack.callback(waiting.spawn(writing.serve(far)).cancel)
        await session.reaches(Phase.RECORDING)
        await written.wait()
        await asyncio.sleep(1)
        histories = [history for room in rooms for history in room.histories]
        fullest = max(histories, key=lambda it: it.cost)
        fullest._seal()
        for it in (it for it in histories if it is not fullest):
            it._blocks, it._open, it._producer = fullest._blocks.copy(), bytearray(), b""
        seconds, trace, report = await session.snapshot()
        if {it.packets for it in report.nodes} != {len(packets)}:
            raise SystemExit("the snapshot lacks packets")
        return {
            "seconds to a stored snapshot": seconds,
            "snapshot, MiB": trace.stat().st_size / 2**20,
            "host, peak MiB": peak_mib(session.pid_of("host")),
        }


def _print(title: str, figures: dict[str, float]) -> None:
    for name, value in figures.items():
        print(f"{title}, {name}: {value:.2f}", flush=True)


async def main() -> None:
    packets = await _real_node()
    for count in (3, 100):
        _print(f"{count} nodes", await _simulated(count, packets))


if __name__ == "__main__":
    asyncio.run(main())
