"""The analysis's speed beside Trace Processor's, and its memory for large traces.

One real recording is repeated, later in time and as more machines, until it has the wanted size.
The recording is `scheduling` while sixteen processes compete for a CPU, and it is repeated as five
nodes. Trace Processor, as the WebAssembly build under Node.js, loads the same file and runs two
queries: each process's time in each state, and who preempted whom. The times leave out the start of
Python and of Trace Processor.
"""

import asyncio
import itertools
import json
import os
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from perfetto.protos.perfetto.trace.perfetto_trace_pb2 import Trace

from benchmarks.measuring import MB, cpu_seconds, medians, scratch_daemons
from fleettrace_common.plan import presets
from fleettrace_common.traces.messages import TracePacket
from tests.analysis import large
from tests.support import clients, kernel, trace_processor, traces

REPEATS = 3
MACHINES = 5

_SPEED_SIZE = 10 * MB
_ANALYZE = """
import json, pathlib, sys, time
from benchmarks.measuring import peak_mib
from fleettrace_analysis.analyze import analyze
began = time.process_time()
events = analyze(pathlib.Path(sys.argv[1])).scheduling_events
print(json.dumps([events, time.process_time() - began, peak_mib("self")]))
"""
# What the analysis computes for each pod, by process. Who ran during a wait is only approximated.
_QUERIES = [
    """select upid, state, sum(dur), max(dur) from thread_state join thread using (utid)
    where dur > 0 group by 1, 2""",
    """with switches as (
        select utid, end_state, lead(utid) over cpu as next_utid, lead(dur) over cpu as next_dur
        from sched window cpu as (partition by ucpu order by ts)
    )
    select utid, next_utid, sum(next_dur) from switches
    where end_state in ('R', 'R+') group by 1, 2""",
]


async def record() -> list[TracePacket]:
    """Record `scheduling` for 2 s, while eight pairs of processes compete for one CPU."""
    config = clients.config("data_sources { }", size_kb=128 << 10)
    del config.data_sources[:]
    for source in presets.expand(["scheduling"]).values():
        config.data_sources.add(config=source)
    config.trace_all_machines = True
    with scratch_daemons() as daemons:
        daemons.traced()
        daemons.relay("node")
        daemons.probes("node")
        consumer = await clients.Consumer.connect(daemons.consumer_socket)
        await consumer.wait_for_source("linux.ftrace")
        for _ in range(8):
            daemons.spawn(*kernel.ping_pong(10**6, burst=50, pause=0.01, work=300))
        await asyncio.sleep(1)
        await consumer.enable(config)
        await asyncio.sleep(2)
        return [it for it in traces.packets(await consumer.finish()) if it.machine_id]


def _rounds(packets: list[TracePacket]) -> Iterator[bytes]:
    """Yield the recording's packets for each machine, again and again, each time later."""
    bundles = [it.ftrace_events for it in packets if it.HasField("ftrace_events")]
    starts = [time for it in bundles for time in it.compact_sched.switch_timestamp[:1]]
    length = max(sum(it.compact_sched.switch_timestamp) for it in bundles) - min(starts) + 10**7
    for bundle in bundles:
        bundle.ClearField("previous_bundle_end_timestamp")
    while True:
        for machine in range(1, MACHINES + 1):
            for packet in packets:
                packet.machine_id, packet.trusted_packet_sequence_id = machine, 1 + machine
                packet.ClearField("previous_packet_dropped")
                if packet.HasField("system_info"):
                    packet.system_info.machine_name = f"node-{machine}"
            for start in range(0, len(packets), 16):
                yield Trace(packet=packets[start : start + 16]).SerializeToString()
        packets = [it for it in packets if it.HasField("ftrace_events")]
        for bundle in bundles:
            for event in bundle.event:
                event.timestamp += length
            compact = bundle.compact_sched
            for times in filter(None, (compact.switch_timestamp, compact.waking_timestamp)):
                times[0] += length


def write(path: Path, packets: list[TracePacket], size: int, *, compress: bool) -> Path:
    copies = [TracePacket.FromString(it.SerializeToString()) for it in packets]
    with path.open("wb") as file:
        for data in itertools.takewhile(lambda _: file.tell() < size, _rounds(copies)):
            packed = (
                Trace(packet=[{"compressed_packets": zlib.compress(data, 1)}]) if compress else None
            )
            file.write(packed.SerializeToString() if packed else data)
    return path


def measured(path: Path) -> list[float]:
    return json.loads(subprocess.check_output([sys.executable, "-c", _ANALYZE, path]))


def _speeds(path: Path) -> dict[str, float]:
    events, seconds, _ = measured(path)
    empty = Trace(packet=[{"timestamp": 1}]).SerializeToString()
    with trace_processor.opened(empty, optimized=True) as idle:
        start_up = cpu_seconds(idle.pid)
    with trace_processor.opened(path, optimized=True) as trace:
        for query in _QUERIES:
            trace.rows(query)
        theirs = cpu_seconds(trace.pid) - start_up
        if (switches := trace.value("select count(*) from sched")) < events / 4:
            raise SystemExit(f"Trace Processor found {switches} switches among {events} events")
    return {
        "million events": events / 1e6,
        "million events a CPU-second": events / seconds / 1e6,
        "the same for Trace Processor": events / theirs / 1e6,
        "times as fast": theirs / seconds,
    }


def main() -> None:
    if os.geteuid():
        raise SystemExit("recording the kernel needs root")
    packets = asyncio.run(record())
    with tempfile.TemporaryDirectory() as directory:
        path = write(Path(directory, "trace"), packets, _SPEED_SIZE, compress=True)
        for name, value in medians(lambda: _speeds(path), REPEATS).items():
            print(f"{name}: {value:.2f}", flush=True)
        # Making a compressed file of 2 GB would take minutes.
        for size, compress in ((200, True), (2000, False)):
            events, seconds, peak = measured(write(path, packets, size * MB, compress=compress))
            print(
                f"{size} MB, {'compressed' if compress else 'uncompressed'}:"
                f" {events / 1e6:.0f} million events, {events / seconds / 1e6:.1f} million a"
                f" CPU-second, {peak:.0f} MiB",
                flush=True,
            )
        _, seconds, peak = measured(large.write(path, 1000, seconds=30))
        size = path.stat().st_size / MB
        print(f"1,000 made-up nodes of 110 pods, {size:.0f} MB: {seconds:.0f} s, {peak:.0f} MiB")


if __name__ == "__main__":
    main()
