"""Made-up snapshots of five minutes, with a trigger at their end. Times are in milliseconds."""

import random

from fleettrace.api.status import TriggerStatus
from fleettrace.report import SNAPSHOT
from fleettrace_analysis.analyze import analyze
from fleettrace_common.traces.messages import TracePacket
from tests.analysis import made_up
from tests.analysis.made_up import MS, START, Node
from tests.analysis.made_up_calls import (
    API,
    TIMER,
    behind_the_job,
    cluster,
    run,
    served,
    through_the_database,
)
from tests.analysis.test_findings import report

END = 300_000
EARLY, LATE = range(42_000, 60_000), range(285_000, END)
"""One incident ends four minutes before the trigger, and the other lasts until it."""


def trigger(time=END):
    told = {"trigger_name": "slow", "producer_name": "an alert"}
    return TracePacket(timestamp=START + time * MS, trigger=told)


def snapshot_report(pod=None, node=None):
    fired = TriggerStatus(name="slow", last_pod=pod, last_node=node)
    return report("shop", triggers=[fired]).model_copy(update={"end_reason": SNAPSHOT})


def snapshot(directory, *nodes, pod="shop/api-0", node=None, time=END):
    packets = [trigger(time), *(packet for it in nodes for packet in it.packets())]
    (path := directory / "trace.pftrace").write_bytes(made_up.serialized(packets))
    return analyze(path, snapshot_report(pod, node))


def idle(name="a", machine=1, cpus=2, start=0):
    node = Node(name, machine, cpus, ahead=machine * 10**12)
    for cpu in range(cpus):
        node.switch(start, cpu, 0)
        node.switch(END, cpu, 0)
    return node


def working(node, pod, tid, cpu=0, start=0, end=END, waits=lambda _: (0, 0), work=30):
    """It runs in every 100 ms. `waits` says for a time behind whom it waits first, and how long."""
    node.pod(pod, tid, time=start)
    for time in range(start, end, 100):
        other, wait = waits(time)
        if wait:
            node.switch(time, cpu, other)
        node.wake(time + 0.01, tid, cpu)
        node.switch(time + wait + 0.02, cpu, tid)
        node.switch(time + wait + work, cpu, 0)
        if other and wait:  # It is the heavier one.
            node.switch(time + wait + work + 0.01, cpu, other)
            node.switch(time + 95, cpu, 0)
    return node


def throttled(node, pod, tid, during, cpu=0, each_period=15):
    """That is too little for a burst."""
    working(node, pod, tid, cpu, waits=lambda it: (0, each_period * (it in during)))
    for time in range(0, END + 1, 500):
        periods = len(range(during.start, min(time, during.stop), 100))
        values = {"Throttled time": periods * each_period * MS, "Throttled periods": periods}
        node.counters(pod, time, values | {"CPU periods": time // 100, "CPU time": time * 0.3 * MS})
    return node


def shop(locked=(), wait=700, every=250, sleeps=()):
    """The api asks the database. Calls in `locked` wait for a row, and `sleeps` are other calls."""
    a, b, _ = nodes = cluster(end=END)
    sleeps, time = dict(sleeps), 100
    while time < END - 1000:
        if time in locked:
            behind_the_job(*nodes, time, wait)
            time += wait
        else:
            through_the_database(a, b, time)
        time += every
    for start, length in sleeps.items():
        sleeping(a, start, length)
    return nodes


def sleeping(node, start, length, client=("10.0.0.9", 50000), tid=API + 1):
    served(node, tid, client, start, start + length)
    run(node, tid, start, start + 0.1, cpu=1)
    run(node, tid, start + length - 0.1, start + length + 0.1, TIMER, cpu=1)


def outliers(seed, count=8):
    """A few calls that are slow by chance, none of them in the last half minute."""
    chance = random.Random(seed)
    starts = chance.sample(range(1030, 255_000, 1000), count)
    return {it: chance.randrange(110, 300) for it in starts}
