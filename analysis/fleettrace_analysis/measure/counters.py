"""The evidence that comes from the counters of cgroups and of /proc."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from fleettrace_analysis import evidence
from fleettrace_analysis.evidence import SECOND, Limit, Taken, Trouble, combined
from fleettrace_analysis.measure.builder import NodeBuilder, share
from fleettrace_analysis.survey.cgroups import Cgroup
from fleettrace_analysis.survey.growth import Budget, Growth
from fleettrace_analysis.survey.machine import PodCgroups
from fleettrace_analysis.survey.stats import CpuTime


def add(builder: NodeBuilder) -> None:
    stats, node = builder.machine.stats, builder.node
    for (namespace, name), cgroups in builder.machine.pods.items():
        _add_pod(builder, builder.pod(namespace, name), cgroups)
    node.memory_stalls = builder.trouble([stats.memory_stalls])
    node.cpu_stalls = stats.cpu_stalls.total() / SECOND if stats.has_pressure else None
    if stats.memory_total and stats.least_memory_available is not None:
        node.available_memory_share = stats.least_memory_available / stats.memory_total
    if whole := stats.cpu_use.total(CpuTime.WHOLE):
        node.steal = _taken(builder, CpuTime.STOLEN)
        node.interrupts = _taken(builder, CpuTime.INTERRUPTS)
    if stats.has_io_pressure:
        node.io_stalls = stats.io_stalls.total() / SECOND
    elif stats.cpu_use.total(CpuTime.THREADS) < whole / 2:  # Only an idle CPU counts iowait.
        node.io_stalls = stats.cpu_use.total(CpuTime.IO_WAIT) / SECOND
    if not node.listed.has_schedule:
        _add_cpu_use(builder)


def _taken(builder: NodeBuilder, part: CpuTime) -> Taken:
    stats = builder.machine.stats
    use, worst = stats.cpu_use, stats.largest_share(part)
    lost = builder.trouble([use], part, builder.machine.cpus)
    lost = replace(lost, wall=max(lost.wall, worst * builder.node.seconds))
    return Taken(use.total(part) / use.total(CpuTime.WHOLE), worst, lost)


def _add_pod(builder: NodeBuilder, pod: evidence.Pod, cgroups: PodCgroups) -> None:
    pod.uid, listed = cgroups.uid, pod.listed
    lives: defaultdict[str, list[Cgroup]] = defaultdict(list)
    for name, cgroup in cgroups.containers.values():
        lives[name].append(cgroup)
    for name, its_lives in lives.items():
        _add_container(builder, pod.container(name), its_lives)
    containers = list(pod.containers.values())
    every = [it for _, it in cgroups.containers.values()]
    if cgroups.own and containers:
        _add_pods_limits(builder, pod, cgroups.own, every)
    apps = [it for it in containers if not it.is_runtime] or containers
    listed.cpu_limit = _in_all([it.cpu_limit for it in [it for it in apps if it.running] or apps])
    memory_limit = _in_all([it.memory_limit for it in apps if it.memory_peak])
    listed.memory_limit_bytes = int(memory_limit) if memory_limit else None
    listed.memory_peak_bytes = int(sum(it.memory_peak for it in containers)) or None
    if any(it.has("Memory pressure") for it in every):
        listed.memory_stall_seconds = sum(it.memory_stalls.seconds for it in containers)
    pod.io_stalls = builder.trouble(it.io_stalls for it in every)
    if builder.survey.pod == listed.name:
        _add_use(builder, pod, every)


def _in_all(limits: list[Limit | None]) -> float | None:
    """Return a pod's limit at the end. It has none if one of its containers has none."""
    known = [it for it in limits if it and it.at_end and not it.is_estimated]
    if len(known) < len(limits):
        return None
    of_pod = (it.at_end for it in known if it.is_pods)
    return next(of_pod, sum(it.at_end for it in known)) or None


def _add_use(builder: NodeBuilder, pod: evidence.Pod, every: list[Cgroup]) -> None:
    """Memory that has not changed since the last reading is still held."""
    running: Sequence[float] = ()
    for it in every:
        use = Growth(Budget(), 3)
        for start, end, (cpu, memory) in it.use:
            use.add(start, end, cpu, memory, (end - start) * bool(memory))
        if (rest := builder.machine.end - it.last_read) > 0 and it.newest("Memory"):
            use.add(it.last_read, builder.machine.end, 0, it.newest("Memory") * rest, rest)
        running = combined(running, builder.by_step(use, 0))
        if it.has("Memory"):
            pod.memory_by_step = combined(pod.memory_by_step, builder.by_step(use, 1))
            pod.alive_by_step = combined(pod.alive_by_step, builder.by_step(use, 2))
    if not builder.node.listed.has_schedule:
        builder.node.running_by_step[pod.listed.name] = running


def _add_pods_limits(
    builder: NodeBuilder, whose: evidence.Pod, pod: Cgroup, every: list[Cgroup]
) -> None:
    """What the pod's cgroup has caused goes to its busiest container."""
    containers, listed = whose.containers.values(), whose.listed
    stated = builder.survey.kubernetes.about(listed.node, listed.namespace, listed.pod).limits
    busiest = max(containers, key=lambda it: it.running)
    whole = _throttled(builder, [pod])
    did_most = whole.seconds > sum(it.throttled.seconds for it in containers)
    if did_most:
        busiest.throttled = whole
    cpu = _own_limit(pod, every, Cgroup.cpu_limit, "cpu" in stated.split(","))
    memory = _own_limit(pod, every, Cgroup.memory_limit, "memory" in stated.split(","))
    if all(it.is_runtime for it in containers):  # The containers and their limits are in a VM.
        cpu, memory = (it and replace(it, is_pods=False) for it in (cpu, memory))
    for it in containers:
        if cpu and _binds(cpu, it.cpu_limit, did_most):
            it.cpu_limit = cpu
        if memory and _binds(memory, it.memory_limit, memory.was_reached > it.is_at_memory_limit):
            it.memory_limit = memory
            if it is busiest and pod.has("Refaulted pages"):
                it.refaults = max(it.refaults or 0, pod.refaults)


def _own_limit(
    pod: Cgroup, every: list[Cgroup], limit_of: Callable[[Cgroup], Limit | None], is_stated: bool
) -> Limit | None:
    """Return the pod's limit, unless it is only the kubelet's sum of its containers' limits."""
    if not (limit := limit_of(pod)):
        return None
    if parts := [limit_of(it) for it in every if not it.has_ended]:
        total = sum(it.at_end if it and it.at_end else math.inf for it in parts)
        is_a_sum = limit.at_end >= 0.99 * total
    else:
        is_a_sum = all(map(limit_of, every))
    return None if is_a_sum and not is_stated else replace(limit, is_pods=True)


def _binds(pods: Limit, containers: Limit | None, did_most: bool) -> bool:
    return not containers or containers.amount >= pods.amount or did_most


def _throttled(builder: NodeBuilder, lives: list[Cgroup]) -> Trouble:
    lost = builder.trouble(it.throttling for it in lives)
    wall = min(sum(it.throttled_wall() for it in lives) / SECOND, lost.wall)
    return lost.scaled(1, wall / lost.wall) if lost.wall else lost


def _add_container(
    builder: NodeBuilder, container: evidence.Container, lives: list[Cgroup]
) -> None:
    newest = lives[-1]
    container.running = sum(it.cpu_time for it in lives) / SECOND
    container.throttled = _throttled(builder, lives)
    container.memory_stalls = builder.trouble(it.memory_stalls for it in lives)
    container.memory_peak = max(it.memory_peak for it in lives)
    container.cpu_use = functools.partial(builder.timelines.cpu_use, lives)
    container.memory_use = functools.partial(builder.timelines.memory_use, lives)
    container.cpu_limit = newest.cpu_limit()
    limits = [limit for it in lives if (limit := it.memory_limit())]
    if reached := [it for it in limits if it.was_reached] or limits:
        container.memory_limit = replace(reached[-1], at_end=limits[-1].at_end)
    if any(it.has("Refaulted pages") for it in lives):
        container.refaults = sum(it.refaults for it in lives)
    if length := sum(it.end - it.start for it in newest.throttling):
        container.throttled_cpu_use = newest.throttling.total(3) / length


def _add_cpu_use(builder: NodeBuilder) -> None:
    """Without a schedule, the counters are all that says where the time went."""
    machine, node = builder.machine, builder.node
    if machine.stats.cpu_use:
        busy, whole = builder.cpu_times(CpuTime.THREADS), builder.cpu_times(CpuTime.WHOLE)
        taken = builder.cpu_times(CpuTime.STOLEN, CpuTime.INTERRUPTS)
        node.not_idle = [share(a + b, of) for a, b, of in zip(busy, taken, whole, strict=True)]
        node.listed.busy = [share(*it) for it in zip(busy, whole, strict=True)]
        node.listed.busy_share = share(sum(busy), sum(whole))
        node.listed.running_seconds = sum(busy) / SECOND
    for pid, (first, last) in machine.processes.cpu_times.items():
        owner = builder.owners.find(pid, machine.start)
        if owner and not owner.container and last > first:
            node.cpu_users[owner.name] += (last - first) / SECOND
            if pod := builder.pod_of(owner):
                pod.listed.running_seconds += (last - first) / SECOND
    for name, pod in node.pods.items():
        containers, listed = pod.containers.values(), pod.listed
        listed.running_seconds += sum(it.running for it in containers)
        listed.throttled_seconds = sum(it.throttled.seconds for it in containers)
        listed.disk_seconds = pod.io_stalls.seconds
        node.listed.throttled_seconds += listed.throttled_seconds
        node.cpu_users[name] = listed.running_seconds
