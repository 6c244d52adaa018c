"""The evidence that comes from the schedule: each pod's times, and whom it waited for."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fleettrace.summary import Latency, Moment, Period, Share, Times
from fleettrace_analysis import evidence
from fleettrace_analysis.evidence import IDLE, PART, SECOND, Amounts, Neighbor, Trouble, combined
from fleettrace_analysis.measure.builder import NodeBuilder, share
from fleettrace_analysis.schedule._sums import BUCKETS_A_DOUBLING, Sums
from fleettrace_analysis.schedule.owners import Owner
from fleettrace_analysis.schedule.schedules import MachineSchedule
from fleettrace_analysis.survey.stats import CpuTime

_MOST_SHARES = 8
_SMALLEST_SHARE = 0.01


def add(builder: NodeBuilder, schedule: MachineSchedule) -> None:
    node, owners, sums = builder.node, builder.owners.all, schedule.sums
    peaks = Amounts()
    histograms: defaultdict[evidence.Pod, Counter[int]] = defaultdict(Counter)
    for index, owner in enumerate(owners):
        if owner.name == IDLE:
            continue
        its, steps = sums.owner(index), sums.by_step(index)
        running = combined(node.running_by_step.get(owner.name, ()), steps["running"][0])
        node.running_by_step[owner.name] = running
        node.cpu_users[owner.name] += its["running"] / SECOND
        peaks[owner.name] += its["peak_running"] / SECOND
        _add_times(node.listed, its)
        if pod := builder.pod_of(owner):
            _add_times(pod.listed, its)
            _add_owner(builder, pod, owner, its, steps)
            histograms[pod].update(its["latencies"])
    everyone: Counter[int] = Counter()
    for pod, histogram in histograms.items():
        pod.listed.latency = _latency(histogram, _length(pod.longest_wait))
        everyone.update(histogram)
    longest = max((_length(it.longest_wait) for it in histograms), default=0)
    node.listed.latency = _latency(everyone, longest)
    node.listed.gap_seconds = schedule.intervals.gap / SECOND
    node.late_events, node.has_wakeups = schedule.intervals.late, schedule.intervals.has_wakeups
    node.stray_events = schedule.events.strays
    for pod in node.pods.values():
        pod.listed.disk_seconds += pod.for_devices.seconds - pod.blocked.seconds
    _add_waits(builder, schedule, peaks)
    _add_steps(builder, sums)


def _add_times(times: Times, sums: Mapping[str, Any]) -> None:
    times.running_seconds += sums["running"] / SECOND
    times.throttled_seconds += sums["throttled"]["total"] / SECOND
    times.waiting_seconds += max(sums["runnable"] - sums["throttled"]["total"], 0) / SECOND
    times.disk_seconds += (sums["device"]["total"] + sums["held"]["total"]) / SECOND


def _add_owner(
    builder: NodeBuilder,
    pod: evidence.Pod,
    owner: Owner,
    sums: Mapping[str, Any],
    steps: Mapping[str, tuple[Sequence[float], Sequence[float]]],
) -> None:
    def trouble(name: str) -> Trouble:
        seconds, wall, peak = (sums[name][it] / SECOND for it in ("total", "wall", "peak"))
        return Trouble(seconds, wall, peak, _moment(builder, sums[name]["longest"]), *steps[name])

    wanted = combined(steps["running"][0], steps["runnable"][0])
    pod.wanted_by_step = combined(pod.wanted_by_step, wanted)
    wait = _moment(builder, sums["longest_wait"])
    pod.longest_wait = max(pod.longest_wait, wait, key=_length)
    if (crowded := trouble("crowded")).peak > pod.crowded.peak:
        peak = sums["in_crowded_peak"]
        pod.crowded_peak = peak["crowded"] / SECOND, peak["running"] / SECOND
    pod.crowded += crowded
    pod.behind_itself += trouble("own")
    pod.blocked += trouble("device")
    pod.held += trouble("held")
    pod.blocks += sums["device_count"]
    pod.cpus |= int.from_bytes(sums["has_run_on"], "little")
    if owner.container:
        container, lost = pod.container(owner.container.name), trouble("throttled")
        container.running, container.wanted_by_step = sums["running"] / SECOND, wanted
        container.waiting = max(sums["runnable"] / SECOND - lost.seconds, 0)
        counted = container.throttled  # The counters say how it was spread over time.
        counted = counted.scaled(1, lost.wall / counted.wall if counted.wall else 0)
        worst = lost.worst or counted.worst
        container.throttled = replace(lost, peak=counted.peak, worst=worst, shares=counted.shares)


def _add_waits(builder: NodeBuilder, schedule: MachineSchedule, peaks: Amounts) -> None:
    owners, node = builder.owners.all, builder.node
    pods, names = [builder.pod_of(it) for it in owners], [it.name for it in owners]
    shares: defaultdict[evidence.Pod, Amounts] = defaultdict(Amounts)
    explained: defaultdict[evidence.Pod, float] = defaultdict(float)
    costs: defaultdict[evidence.Pod, float] = defaultdict(float)
    for victim, culprit, waited, cost, wait, run, tid, most, until in schedule.pairs:
        pod, other, name = pods[victim], pods[culprit], names[culprit]
        assert pod
        explained[pod] += waited / SECOND
        if other is not pod:
            costs[pod] += cost / SECOND
        if waited / SECOND < _SMALLEST_SHARE * pod.listed.waiting_seconds:
            continue
        shares[pod][name] += waited / SECOND
        if other is not pod:
            if name not in pod.neighbors:
                pod.neighbors[name] = Neighbor(
                    name, other.listed if other else None, node.cpu_users[name], peaks[name]
                )
            neighbor = pod.neighbors[name]
            neighbor.cost += cost / SECOND
            if node.covered:
                end = builder.machine.to_host_time(until) + builder.survey.to_trace_clock
                when = Period(start_ns=end - PART, end_ns=end)
                neighbor.costliest.append((cost / SECOND, most * cost / SECOND, when))
            if run > neighbor.longest_run:
                neighbor.longest_run, neighbor.wait = run, (*wait.values(), tid)
    for pod in node.pods.values():
        shares[pod][IDLE] = pod.listed.waiting_seconds - explained[pod]
        pod.listed.waited_for = [
            Share(name=name, seconds=round(seconds, 6))
            for name, seconds in shares.pop(pod).largest(_MOST_SHARES)
            if seconds >= max(1e-6, _SMALLEST_SHARE * pod.listed.waiting_seconds)
        ]
        if (lost := pod.crowded).seconds:
            # Only the pairs know which waits were behind another container of the same pod.
            part = costs[pod] / lost.seconds
            pod.crowded = replace(lost.scaled(part, min(part, 1)), worst=None)
        if costs[pod] < evidence.SHORTEST:
            pod.crowded = evidence.NO_TROUBLE
            pod.neighbors.clear()
        ranked = sorted(pod.neighbors.values(), key=lambda it: -it.cost)
        for neighbor in ranked[:_MOST_SHARES]:
            if neighbor.wait:
                start, end, tid, cpu, culprit_tid = neighbor.wait
                neighbor.worst = builder.moment(
                    start, end, tid=tid, cpu=cpu, culprit_tid=culprit_tid
                )


def _add_steps(builder: NodeBuilder, sums: Sums) -> None:
    machine, listed = builder.machine, builder.node.listed
    covered = builder.cover(machine.schedule_start, machine.schedule_end)
    capacities = [it * machine.cpus for it in covered]
    busy, queue = sums.steps()
    builder.node.not_idle = [share(*it) for it in zip(busy, capacities, strict=True)]
    # The schedule gives to the running thread what the hypervisor and interrupts took from it.
    taken = builder.cpu_times(CpuTime.STOLEN, CpuTime.INTERRUPTS)
    for at, whole in enumerate(builder.cpu_times(CpuTime.WHOLE)):
        busy[at] = min(busy[at], capacities[at] * (1 - taken[at] / (whole or 1)))
    listed.busy = [share(*it) for it in zip(busy, capacities, strict=True)]
    listed.queue = [share(*it) for it in zip(queue, capacities, strict=True)]
    listed.busy_share = share(sum(busy), sum(capacities))


def _moment(builder: NodeBuilder, it: Mapping[str, int]) -> Moment | None:
    if not it["end"]:
        return None
    return builder.moment(it["start"], it["end"], tid=it["tid"], cpu=it["cpu"])


def _length(moment: Moment | None) -> int:
    return moment.end_ns - moment.start_ns if moment else 0


def _latency(histogram: Counter[int], longest: int) -> Latency | None:
    """Each percentile is the middle of its bucket, and so within 7% of the true one."""
    buckets = sorted(histogram)
    totals = list(itertools.accumulate(histogram[it] for it in buckets))
    if not totals:
        return None

    def percentile(rank: float) -> float:
        bucket = next(it for it, n in zip(buckets, totals, strict=True) if n >= rank * totals[-1])
        doublings, part = divmod(bucket, BUCKETS_A_DOUBLING)
        return float(min(2**doublings * (1 + (part + 0.5) / BUCKETS_A_DOUBLING), longest) / SECOND)

    return Latency(
        count=totals[-1],
        p50_seconds=percentile(0.5),
        p99_seconds=percentile(0.99),
        worst_seconds=longest / SECOND,
    )
