"""Summaries of made-up clusters, for the tests of what shows them."""

import random

from fleettrace.report import Loss, SessionId
from fleettrace.summary import (
    Calls,
    Finding,
    FiredTrigger,
    Function,
    Hop,
    Kind,
    Latency,
    Limitation,
    Moment,
    Node,
    PathStep,
    Plot,
    Pod,
    Profile,
    Replica,
    Request,
    Share,
    Span,
    Summary,
)

START = 1_000 * 10**9


def cluster(nodes=2, pods=3, findings=1, name=str):
    """Return a summary of 30 s. `name` is applied to every text that comes from a cluster."""
    chance = random.Random(1)
    made_nodes = [
        Node(
            name=name(f"node-{it}"),
            machine_id=it + 1,
            cpus=4,
            has_schedule=True,
            busy_share=(busy := chance.random()),
            busy=[min(1, busy * chance.uniform(0.7, 1.3)) for _ in range(100)],
            queue=[2 * busy**4 * chance.random() for _ in range(100)],
            clock_error_ns=chance.randrange(20_000, 900_000),
            loss={name("relayFull"): Loss(count=12, bytes=4000)} if it == nodes - 1 else {},
        )
        for it in range(nodes)
    ]
    made_pods = [
        Pod(
            node=made_nodes[it % nodes].name,
            namespace=name("shop"),
            pod=name(f"checkout-7d9c6b5f4-{it:05}"),
            workload=name("checkout"),
            running_seconds=chance.uniform(1, 9),
            throttled_seconds=24 * (it < findings),
            waiting_seconds=(waiting := chance.uniform(0.1, 3)),
            disk_seconds=chance.random(),
            latency=Latency(count=9, p50_seconds=2e-5, p99_seconds=0.08, worst_seconds=0.09),
            waited_for=[Share(name=name("batch/export-7"), seconds=waiting)],
        )
        for it in range(pods)
    ]
    worst = Moment(
        start_ns=START + 10**9, end_ns=START + 11 * 10**8, offset_seconds=1, machine_id=1, cpu=0
    )
    return Summary(
        session=SessionId(namespace=name("shop"), name=name("slow"), uid="1"),
        start_ns=START,
        end_ns=START + 30 * 10**9,
        step_seconds=0.3,
        findings=[
            Finding(
                kind=Kind.CPU_THROTTLED,
                node=it.node,
                namespace=it.namespace,
                pod=it.pod,
                seconds=24,
                message=f"{it.name} was throttled for 81% of the time it wanted to run.",
                advice=f"Raise the CPU limit of {it.workload} above 100m.",
                worst=worst,
                replicas=[Replica(node=made_pods[-1].node, pod=made_pods[-1].pod, seconds=3)],
            )
            for it in made_pods[:findings]
        ],
        checked=[Kind.CPU_THROTTLED, Kind.NOISY_NEIGHBOR],
        limitations=[
            Limitation(
                reason="NoNetwork",
                message="Retransmits need the network preset.",
                nodes=[it.name for it in made_nodes],
            )
        ],
        nodes=made_nodes,
        pods=made_pods,
    )


def everything(name=str):
    """Return a snapshot's summary that has every section of the page, and every column."""
    summary = cluster(name=name)
    pod, found = summary.pods[0], summary.findings[0]
    pod.cpu_limit, pod.memory_peak_bytes, pod.memory_limit_bytes = 0.25, 60 << 20, 64 << 20
    pod.memory_stall_seconds, pod.oom_kills, pod.retransmits = 1, 1, 1200
    place = {"node": pod.node, "namespace": pod.namespace, "pod": pod.pod}
    period = {"start_ns": summary.start_ns, "end_ns": summary.end_ns}
    values = [0, 0.25, 0.5, None]
    found.plots = [Plot(figure="cpuCores", of=pod.name, values=values, limit=0.25, **period)]
    found.path = [
        PathStep(**place, thread=name("worker"), cause=it, seconds=0.3) for it in ("Call", "Disk")
    ]
    summary.trigger_ns = summary.end_ns
    summary.triggers = [
        FiredTrigger(name=name("slow"), cause=name("p99"), time_ns=0, offset_seconds=30)
    ]
    lengths = {
        "p50_seconds": 0.002,
        "p99_seconds": 0.2,
        "worst_seconds": 0.3,
        "longest": [0.3] * 100,
    }
    summary.calls = [Calls(workload=pod.workload, port=80, count=900, sampled=1, **lengths)]
    span = {"service": name("web"), "name": name("GET /"), "seconds": 0.3}
    request = Request(
        **span,
        trace_id="ab" * 16,
        start_ns=START,
        offset_seconds=0,
        message="It took 300 ms.",
        advice="Raise its CPU limit.",
        cause="Throttled",
        slowest_hop=0,
        hops=[Hop(**span, **place, depth=0, causes={"Throttled": 0.2, "Running": 0.1})],
        span_count=2,
        spans=[Span(**span, depth=it, offset_seconds=0, critical=True) for it in (0, 1)],
    )
    boxes = [
        Function(name=name(it), depth=depth, seconds=seconds)
        for depth, (it, seconds) in enumerate({"main": 2, "render": 1, "escape": 0.02}.items())
    ]
    hottest = [Share(name=name("render"), seconds=1)]
    profile = Profile(
        workload=pod.workload, samples=200, seconds=2, hottest=hottest, flame_graph=boxes
    )
    return summary.model_copy(update={"requests": [request], "profiles": [profile]})
