"""The evidence that comes from single events: OOM kills, retransmits and disk requests."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping

from fleettrace_analysis import evidence
from fleettrace_analysis.evidence import SECOND, joined
from fleettrace_analysis.measure.builder import NodeBuilder, wall_times
from fleettrace_analysis.survey import tcp

_TOGETHER = 100_000_000
"""With memory.oom.group, one kill takes all of a container's processes within this time."""

_Kill = tuple[evidence.Pod, int, str | None]
"""The pod, the time and, if it is known, the container."""


def add(builder: NodeBuilder, namespace: str | None) -> None:
    """`namespace` is the session's. k8s.events covers only that one, and may not name it."""
    for tid, (time, size) in builder.machine.disk_bytes.items():
        hidden = builder.machine.hidden_owner(builder.machine.disk_names[tid])
        owner = builder.owners.find(tid, time)
        builder.node.disk_users[hidden or (owner.name if owner else "")] += size
    in_events = {
        name: builder.pod(events.namespace or namespace or _only_namespace(builder, name), name)
        for name, events in builder.survey.kubernetes.pods.get(builder.node.listed.name, {}).items()
        if events.oom_kills or (events.address and builder.machine.tcp.by_sender)
    }
    _add_oom_kills(builder, in_events)
    _add_retransmits(builder, in_events)


def _only_namespace(builder: NodeBuilder, name: str) -> str | None:
    found = [namespace for namespace, pod in builder.machine.pods if pod == name]
    return found[0] if len(found) == 1 else None


def _add_oom_kills(builder: NodeBuilder, in_events: Mapping[str, evidence.Pod]) -> None:
    """Four sources can know of the same kills. The one with the most exact time comes first."""
    for source in (
        _kills_in_ftrace(builder),
        _kills_in_counters(builder, of_pods=False),
        _kills_in_events(builder, in_events),
        _kills_in_counters(builder, of_pods=True),
    ):
        counts: defaultdict[evidence.Pod, int] = defaultdict(int)
        for pod, time, container in source:
            counts[pod] += 1
            pod.listed.oom_kills = max(pod.listed.oom_kills, counts[pod])
            pod.oom_moment = pod.oom_moment or builder.moment(time - SECOND, time)
            pod.oom_during = joined(pod.oom_during, builder.moment(time - SECOND, time))
            pod.oom_container = pod.oom_container or container


def _kills_in_ftrace(builder: NodeBuilder) -> Iterator[_Kill]:
    last: dict[evidence.Pod, int] = {}
    for tid, time in sorted(builder.machine.oom_victims, key=lambda it: it[1]):
        if (owner := builder.owners.find(tid, time)) and (pod := builder.pod_of(owner)):
            if time - last.get(pod, -_TOGETHER) >= _TOGETHER:
                yield pod, time, owner.container.name if owner.container else None
            last[pod] = time


def _kills_in_counters(builder: NodeBuilder, *, of_pods: bool) -> Iterator[_Kill]:
    """The kernel counts processes, so all that one reading adds are taken for one kill."""
    for key, cgroups in builder.machine.pods.items():
        for name, cgroup in [(None, cgroups.own)] if of_pods else cgroups.containers.values():
            for _, end, _ in cgroup.oom_kills if cgroup else ():
                yield builder.pod(*key), end, name


def _kills_in_events(builder: NodeBuilder, pods: Mapping[str, evidence.Pod]) -> Iterator[_Kill]:
    for name, pod in pods.items():
        events = builder.survey.kubernetes.pods[builder.node.listed.name][name]
        for time, container in events.oom_kills:
            # Its time is cut to the second, so the kill is within the second that follows.
            yield pod, builder.machine.from_host_time(time) + SECOND, container


def _add_retransmits(builder: NodeBuilder, in_events: Mapping[str, evidence.Pod]) -> None:
    node, addresses = builder.node, builder.survey.kubernetes.addresses
    node.packets_sent = builder.machine.tcp.packets_sent
    by_pod: defaultdict[evidence.Pod | None, dict[tuple[str, tcp.Task | None], tcp.Retransmits]]
    by_pod = defaultdict(dict)
    for (address, task), found in builder.machine.tcp.by_sender.items():
        if address not in addresses:
            by_pod[_sender(builder, address, task)][address, task] = found
        elif addresses[address][0] == node.listed.name:  # Nodes may share a kernel, and its events.
            by_pod[in_events[addresses[address][1]]][address, task] = found
    for pod, by_sender in by_pod.items():
        parts, opened = by_sender.values(), builder.machine.tcp.opened
        stalls = wall_times(it.stalls for it in parts)
        whole = (pod or node).retransmits = evidence.Retransmits(
            count=sum(it.count for it in parts),
            stalls=builder.trouble(it.stalls for it in parts),
            sockets=sum(it.sockets for it in parts),
            opened=sum(opened[address] for address in {address for address, _ in by_sender}),
            rates=functools.partial(builder.timelines.rates, [it.counts for it in parts]),
            peaks=functools.partial(builder.timelines.peaks, stalls),
        )
        for it in parts:
            for (peer, port), count in it.peers.items():
                name = f"{peer or 'an IPv6 address'}, port {port}"
                whole.peers[f"{addresses[peer][1]} ({name})" if peer in addresses else name] += (
                    count
                )
        if pod:
            pod.listed.retransmits = whole.count


def _sender(builder: NodeBuilder, address: str, task: tcp.Task | None) -> evidence.Pod | None:
    """Return the pod that connected the socket, or else the only one that used its address."""
    if task:
        return builder.pod_of(builder.owners.find(*task))
    if not address or address.startswith("127."):
        return None
    users = builder.machine.tcp.users.get(address, {})
    pods = {builder.pod_of(builder.owners.find(*it)) for it in users.items()}
    return pods.pop() if len(pods) == 1 else None
