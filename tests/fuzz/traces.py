"""Small trace files that have everything which the analysis reads."""

import atexit
import gzip
import shutil
import tempfile
import zlib
from pathlib import Path

from fleettrace_common.traces import encoding
from fleettrace_common.traces.messages import TracePacket
from tests.analysis import made_up, made_up_calls
from tests.analysis.made_up import DISK, MS, START, Node, span
from tests.analysis.test_findings import in_kubernetes, system

FOLDER = Path(tempfile.mkdtemp(prefix="fuzz-"))
atexit.register(shutil.rmtree, FOLDER)


def files(data):
    """Yield the input as a file. A quarter of the inputs are also yielded as a compressed packet.

    A mutation of compressed bytes would rarely get past their checksum.
    """
    contents = [data]
    if zlib.crc32(data) % 4 == 0:
        packet = TracePacket(compressed_packets=zlib.compress(data, 1))
        contents.append(encoding.frame([packet.SerializeToString()]))
    for content in contents:
        (path := FOLDER / "trace").write_bytes(content)
        yield path


def _throttled():
    node = Node("a")
    made_up.throttled(node, "shop/api", 20, end=1000, beside=30)
    return node.packets()


def _crowded():
    node = Node("a", ahead=7000 * MS)
    node.process(30, "hog")
    made_up.crowded(node, "shop/api", 20, 30, end=400)
    node.event(50, 1, 20, task_newtask={"pid": 21, "comm": "sh", "clone_flags": 0})
    node.event(60, 1, 21, task_rename={"pid": 21, "newcomm": "ls"})
    node.switch(70, 1, 21)
    node.switch(80, 1, 0, DISK)
    node.wake(300, 21, 1)
    return node.packets(compact=False)


def _short_of_memory():
    node = system(Node("a"), busy=0.99, available=0.01, memory_stalls=0.5, end=500)
    node.pod("shop/api", 20)
    for time in (1, 501):
        names = ("Memory", "Memory limit", "Memory pressure", "I/O pressure", "OOM kills")
        node.counters("shop/api", time, dict.fromkeys(names, time * MS))
    node.packet(9, process_stats={"processes": [{"pid": 20, "vm_rss_kb": 9}]})
    node.switch(1, 0, 20)
    node.event(2, 0, 20, block_rq_issue={"bytes": 1 << 30})
    node.event(3, 0, 20, inet_sock_set_state={"newstate": 2, "skaddr": 7, "saddr": 5})
    node.event(4, 0, 20, tcp_retransmit_skb={"skaddr": 7, "saddr": 5, "daddr": 9, "dport": 80})
    node.event(5, 0, 20, mark_victim={"pid": 20})
    in_kubernetes(node, "api", "Phase", 0, "Running", ip="10.244.0.5")
    in_kubernetes(node, "api", "Container app", 6, "OOMKilled", "TYPE_INSTANT")
    clocks = [{"clock_id": 6, "timestamp": START}, {"clock_id": 1, "timestamp": 10**18}]
    return [
        *node.packets(),
        TracePacket(clock_snapshot={"clocks": clocks}),
        TracePacket(timestamp=START + MS, trigger={"trigger_name": "t", "producer_name": "p"}),
        TracePacket(trace_config={"data_sources": [{"config": {"name": "linux.ftrace"}}]}),
        TracePacket(trace_stats={"buffer_stats": [{"chunks_discarded": 1}]}),
        TracePacket(service_event={"tracing_started": True}, previous_packet_dropped=1),
    ]


def _calls():
    a, b, _ = made_up_calls.cluster()
    for start, wait in ((100, 0), (120, 0), (140, 0), (200, 400)):
        end = made_up_calls.through_the_database(a, b, start, wait)
    made_up_calls.run(b, made_up_calls.DB, end - 0.2, end + 0.15, made_up_calls.TIMER)
    return [*a.packets(), *b.packets()]


def _request():
    a, b = Node("a", 1), Node("b", 2, ahead=7000 * MS)
    root = span("GET /", 100, 500, kind="server")
    client = span("call", 110, 490, root, "client")
    made_up.spans(a, "shop/web", "web", root, client)
    made_up.spans(b, "shop/pay", "pay", span("charge", 130, 460, client, "server"))
    for node, pod in ((a, "shop/web"), (b, "shop/pay")):
        node.pod(pod, 20, threads=[21])
        node.switch(0, 0, 30)
        node.wake(100, 20)
        node.switch(300, 0, 20)
        node.switch(600, 0, 0)
    made_up.samples(b, 20, 20, (310, 320), "main", "sign")
    return [*a.packets(), *b.packets()]


def _only_a_sample():
    made_up.samples(node := Node("a"), 20, 20, [1], "main")
    return node.packets()


_KINDS = (_throttled, _crowded, _short_of_memory, _request, _calls, _only_a_sample)
SEEDS = [
    *(made_up.serialized(it()) for it in _KINDS),
    made_up.serialized(_request(), compress=True),
    gzip.compress(made_up.serialized(_throttled()), mtime=0),
]
