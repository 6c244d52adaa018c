"""Made-up calls, with the schedule of the threads that serve them."""

import ipaddress

from fleettrace_common.wire.calls_pb2 import CallBatch, CallEvent
from tests.analysis.made_up import MS, Node

TIMER, PACKET = 0x08, 0x10
API, DB, HOLDER, JOB = 10, 20, 21, 30
PORTS = {API: 8000, DB: 5432, HOLDER: 5432}


def write(node, kind, local, remote, reader, sender, arrival, read, send, first=None, pause=0):
    """`first` is when the first piece of the data arrived. `pause` is between two sends."""
    now = max(read, send) + 1
    addresses = [ipaddress.IPv6Address(f"::ffff:{it[0]}").packed for it in (local, remote)]
    ages = [
        round((now - it) * 1000) for it in (first or arrival, arrival, read, send - pause, send)
    ]
    row = [kind, 0, local[1], 1, remote[1], reader, sender, *ages]
    write_batch(node, now, row, addresses)


def write_batch(node, now, rows, addresses):
    batch = CallBatch(rows=rows, columns=12, addresses=addresses, recorded_ns=5000 * MS)
    node.packet(now, track_event={"categories": ["k8s.calls"]})
    node.others[-1].track_event.MergeFromString(CallEvent(calls=batch).SerializeToString())


def served(node, tid, client, arrival, send, read=None, sender=None, **more):
    local = "10.0.0.99", PORTS.get(tid, 8000)
    read = read or arrival + 0.02
    write(node, CallBatch.SERVED, local, client, tid, sender or tid, arrival, read, send, **more)


def made(node, tid, client, send, arrival):
    write(
        node, CallBatch.MADE, client, ("10.96.0.7", 5432), tid, tid, arrival, arrival + 0.02, send
    )


def run(node, tid, start, end, flags=PACKET, cpu=0, by=None):
    node.wake(start, tid, cpu if by is None else by, flags)
    node.switch(start + 0.01, cpu, tid)
    node.switch(end, cpu, 0)


def cluster(error=0, end=5000):
    """The clock of the database's node is wrong by `error` ms."""
    nodes = a, b, c = Node("a", 1), Node("b", 2, ahead=10**12), Node("c", 3)
    a.pod("shop/api-0", API, threads=[API + 1])
    b.pod("shop/db-0", DB, threads=[HOLDER])
    c.pod("jobs/report-0", JOB)
    b.ns = lambda time, ns=b.ns: ns(time + error * bool(time))
    for node in nodes:
        for cpu in (0, 1):
            node.switch(0, cpu, 0)
            node.switch(end, cpu, 0)
    return nodes


def through_the_database(a, b, start, wait=0):
    """The api's thread asks the database, whose thread sleeps for `wait` ms if that is not 0."""
    end, connection = start + 1 + wait, ("10.0.0.1", 40000)
    served(a, API, ("10.0.0.9", 50000), start, end + 0.5)
    run(a, API, start, start + 0.3)
    made(a, API, connection, start + 0.2, end + 0.2)
    run(a, API, end + 0.2, end + 0.6)
    served(b, DB, connection, start + 0.3, end + 0.1)
    run(b, DB, start + 0.3, start + 0.5 if wait else end + 0.15)
    return end


def behind_the_job(a, b, c, start, wait=700):
    """A call waits in the database for a row that the job has locked."""
    end, connection = through_the_database(a, b, start, wait), ("10.0.0.3", 40000)
    run(c, JOB, start - 5, start - 4.9, TIMER)
    run(c, JOB, end - 1, end - 0.8, TIMER)
    made(c, JOB, connection, end - 0.9, end)
    run(b, HOLDER, start - 4.9, start - 4.8, cpu=1)
    run(b, HOLDER, end - 0.8, end, cpu=1)
    served(b, HOLDER, connection, end - 0.8, end - 0.1)
    run(b, DB, end - 0.2, end + 0.15, flags=0, by=1)


def row_lock(error=0):
    a, b, _ = nodes = cluster(error)
    for start in range(100, 900, 20):
        through_the_database(a, b, start)
    for start in (1000, 2000, 3000):
        behind_the_job(*nodes, start)
    return nodes


def quick_calls(node, tid=API):
    for start in range(100, 900, 20):
        served(node, tid, ("10.0.0.9", 50000), start, start + 1)
        run(node, tid, start, start + 1.1)
    return node


def sleeping_calls(node, client, **more):
    for start in (1000, 2000, 3000):
        served(node, API, client, start, start + 500, **more)
        run(node, API, start, start + 0.1)
        run(node, more.get("sender", API), start + 499.9, start + 500.1, TIMER)
    return node
