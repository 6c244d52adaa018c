"""Runs every check, and ranks the findings."""

from collections.abc import Sequence

from fleettrace.summary import Cause, Finding, Request
from fleettrace_analysis.evidence import Node
from fleettrace_analysis.findings import replicas
from fleettrace_analysis.findings.checks import CHECKS

_NOTICEABLE = 0.1
"""A request counts as delayed if a trouble took this share of its time."""


def ranked(nodes: Sequence[Node], requests: Sequence[Request]) -> list[Finding]:
    findings = (
        _with_delays(it, check.cause, requests)
        for node in nodes
        for check in CHECKS
        for it in check.find(node, nodes)
    )
    return replicas.ranked(findings, (it.listed for node in nodes for it in node.pods.values()))


def _with_delays(it: Finding, cause: Cause | None, requests: Sequence[Request]) -> Finding:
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
    return it
