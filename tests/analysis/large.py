"""A made-up trace of many full nodes. One node's packets are made once, and then renumbered."""

import itertools

from fleettrace_common.protobuf._sink import varint
from fleettrace_common.traces import encoding
from tests.analysis import made_up
from tests.analysis.made_up import MS, RUNNABLE

PODS = 110
CPUS = 16

# Each of these stands for a node's number, in the same number of bytes.
_NAME = "n0000"
_ID = 0x1234567
_CHUNK = 32 << 10
_FIRST_READING = (
    *("CPU (cores)", "CPU quota", "CPU quota period", "CPU periods", "Throttled periods"),
    *("Throttled time", "Memory", "OOM kills", "CPU pressure", "Memory pressure", "I/O pressure"),
)


def write(path, nodes, seconds=3, interleaved=True):
    """Every pod has a sandbox and an app with eight threads, and every third a sidecar.

    On each node, a pod of shop/api is throttled, and one of shop/cart waits behind a batch/hog. A
    fifth of the other pods are at work. The nodes' data arrives in turns, as at a host, or else
    one node follows another, as in a snapshot of their histories.
    """
    packets = [it.SerializeToString() for it in _node(seconds * 1000)]
    chunks = [encoding.frame(it) for it in encoding.groups(packets, _CHUNK)]
    with path.open("wb") as file:
        file.write(made_up.serialized([]))
        for chunk in chunks if interleaved else ():
            file.writelines(encoding.compressed(_renumbered(chunk, it) for it in range(nodes)))
        for number in () if interleaved else range(nodes):
            file.writelines(encoding.compressed(_renumbered(it, number) for it in chunks))
    return path


def _renumbered(chunk, number):
    named = chunk.replace(_NAME.encode(), b"n%04d" % number)
    return named.replace(varint(_ID), varint(_ID + number))


def _node(end):
    node = made_up.Node(_NAME, _ID, CPUS)
    # The last four bytes of each uuid's varint are those of _ID.
    node._uuids = itertools.count(_ID << 21)
    made_up.throttled(node, f"shop/api-{_NAME}", 10, end=end)
    node.pod(f"batch/hog-{_NAME}", 20)
    made_up.crowded(node, f"shop/cart-{_NAME}", 30, hog=20, cpu=1, end=end)
    for index in range(PODS - 3):
        _pod(node, f"team-{index % 20}/service-{index}-7d9f8b6c5-{_NAME}", index, end)
    packets = node.packets()
    packets.sort(key=lambda it: it.timestamp or it.ftrace_events.previous_bundle_end_timestamp)
    return packets


def _pod(node, name, index, end):
    pid, cpu = 1000 + 30 * index, 2 + index % (CPUS - 2)
    node.process(pid + 29, "containerd-shim", range(pid + 20, pid + 29))
    node.pod(name, pid + 19, "(sandbox)", has_counters=False)
    for container, its in (("app", pid), ("sidecar", pid + 10))[: 1 + (index % 3 == 0)]:
        node.pod(name, its, container, range(its + 1, its + 8))
        values = {"CPU limit (cores)": 2, "Memory limit": 1 << 30}
        node.counters(name, 0, dict.fromkeys(_FIRST_READING, 0) | values, container)
        node.wake(index, its, cpu)
        node.switch(index + 0.05, cpu, its, RUNNABLE)
        node.switch(index + 0.1, cpu, 0)
    node.counters(name, 0, dict.fromkeys(("CPU time", *_FIRST_READING[1:8]), 0) | values, None)
    for time in range(500, end, 500) if index % 5 == 0 else ():
        grown = dict.fromkeys(("CPU time", "CPU periods", "CPU pressure", "Memory"), time * MS / 99)
        node.counters(name, time, grown)
        node.counters(name, time, {"CPU time": grown["CPU time"]}, None)
        for at in range(time + index, time + 400, 100):
            node.wake(at, pid + 1, cpu)
            node.switch(at + 0.05, cpu, pid + 1, RUNNABLE)
            node.switch(at + 0.9, cpu, 0)
