"""Runs every check on one node after another, and ranks the findings."""

from collections.abc import Container, Iterable, Mapping, Sequence

from fleettrace import summary
from fleettrace.summary import MOST_FINDINGS, Calls, Finding, Kind, Plot, Request
from fleettrace_analysis.evidence import Node, Pod
from fleettrace_analysis.findings import base, plots, replicas
from fleettrace_analysis.findings.checks import BY_KIND, CHECKS
from fleettrace_analysis.findings.slow_calls import SlowCalls
from fleettrace_analysis.findings.snapshot import Snapshot
from fleettrace_analysis.paths import Explained, Service

_NOTICEABLE = 0.1
"""A request counts as delayed if a trouble took this share of its time."""
_MOST_WAITING = 2000
_MOST_KEPT = 3 * MOST_FINDINGS
_MOST_THROTTLED = 500


class Ranking:
    def __init__(self, snapshot: Snapshot | None) -> None:
        self._snapshot = snapshot
        self._near_requests: list[Finding] = []
        self._others: list[Finding] = []
        self._left_out: dict[int, tuple[int, float]] = {}
        """By the hash of their trouble, the number and the time of findings that were not kept."""
        self._throttled: dict[tuple[str, str], list[Plot]] = {}
        """By node and name, the plots of pods whose throttling may have delayed calls."""

    def add(self, node: Node, on_paths: Container[object] | None) -> None:
        """`on_paths` names the node's pods that a request passed, if one passed the node."""
        for it in (found for check in CHECKS for found in check.find(node)):
            is_near = on_paths is not None and (
                not it.namespace or f"{it.namespace}/{it.pod}" in on_paths
            )
            (self._near_requests if is_near else self._others).append(it)
        for name, pod in node.pods.items():
            if name in (on_paths or ()) and len(self._throttled) < _MOST_THROTTLED:
                self._keep_throttling(pod, node)
        if len(self._others) > _MOST_WAITING:
            self._others = replicas.ranked(self._others, (), self._snapshot)
            for it in self._others[_MOST_KEPT:]:
                key = hash(replicas.trouble(it))
                count, seconds = self._left_out.get(key, (0, 0))
                self._left_out[key] = count + replicas.count(it), seconds + it.seconds
            del self._others[_MOST_KEPT:]

    def finish(
        self,
        requests: Sequence[Request],
        nodes: Sequence[summary.Node],
        pods: Sequence[replicas.Peer],
        services: Sequence[tuple[Service, Calls | None]],
        sleepers: Iterable[tuple[Request, Explained]],
    ) -> tuple[list[Finding], int]:
        """Return the first findings, and how many there are in all.

        The figures that come with a service are given the causes of its calls, and each of the
        `sleepers` that of its hop.
        """
        on_paths = {(hop.namespace, hop.pod) for it in requests for hop in it.hops}
        workloads: dict[object, str] = {
            (it.namespace, it.pod): f"{it.namespace}/{it.workload}"
            for it in pods
            if it.namespace and (it.namespace, it.pod) in on_paths
        }
        findings = [
            _with_delays(it, requests, workloads) for it in self._near_requests
        ] + self._others
        for index, it in enumerate(findings):
            if more := self._left_out.pop(hash(replicas.trouble(it)), None):
                findings[index] = replicas.with_unlisted(it, *more)
        ranked = replicas.ranked(findings, pods, self._snapshot)
        ranked[:MOST_FINDINGS] = [
            BY_KIND[it.kind].compare(it, nodes) for it in ranked[:MOST_FINDINGS]
        ]
        calls = SlowCalls(ranked, (f"{it.namespace}/{it.pod}" for it in pods if it.own))
        for service, figures in services:
            polls = calls.remove_long_polls(service) - calls.keep_troubled_habits(service)
            if figures:
                figures.long_polls = max(figures.long_polls + polls, 0)
                figures.typical, figures.slowest = map(
                    calls.causes, (service.typical, service.slow or service.habitual)
                )
        for request, call in sleepers:
            calls.add_to_request(request, call)
        ranked += list(calls.findings(it for it, _ in services))
        first = replicas.in_order(ranked, self._snapshot)[:MOST_FINDINGS]
        for it in first:
            if it.kind == Kind.CPU_THROTTLED and not it.plots:
                it.plots = self._throttled.get((it.node, f"{it.namespace}/{it.pod}"))
        return plots.only_for_the_first(first), len(ranked) + len(self._left_out)

    def _keep_throttling(self, pod: Pod, node: Node) -> None:
        worst = max(pod.containers.values(), key=lambda it: it.throttled.seconds, default=None)
        if worst and worst.throttled.seconds:
            self._throttled[node.listed.name, pod.listed.name] = plots.cpu(pod, worst, node)


def _with_delays(
    it: Finding, requests: Sequence[Request], workloads: Mapping[object, str]
) -> Finding:
    cause = BY_KIND[it.kind].cause
    for request in requests if cause else ():
        delay = sum(
            hop.causes.get(cause or "", 0)
            for hop in request.hops
            if hop.node == it.node
            and (not it.pod or (hop.namespace, hop.pod) == (it.namespace, it.pod))
        )
        if delay > _NOTICEABLE * request.seconds and not request.is_stream:
            it.delayed_calls = (it.delayed_calls or 0) + 1
            it.delay_seconds = round((it.delay_seconds or 0) + delay, 6)
            names = (workloads.get((hop.namespace, hop.pod)) for hop in request.hops)
            it.affected = base.affected([*(it.affected or ()), *filter(None, names)])
    return it
