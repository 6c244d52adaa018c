"""Words the finding about calls that were delayed, and gives it its path."""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from fleettrace.summary import Finding, PathStep, Period
from fleettrace_analysis.evidence import in_seconds, joined
from fleettrace_analysis.findings import base
from fleettrace_analysis.findings.checks import BY_KIND, uneven_load
from fleettrace_analysis.findings.wording import counted, duration, listed, percent
from fleettrace_analysis.paths import Explained, Party, Service, Verdict, Wait

_CAUSES = {
    Wait.CALL: "Call",
    Wait.LOCK: "LockWait",
    Wait.HANDOVER: "Handover",
    Wait.QUEUE: "WorkersBusy",
    Wait.CLIENT: "Client",
    Wait.RUNNING: "Running",
    Wait.THROTTLED: "Throttled",
    Wait.CROWDED: "Waiting",
    Wait.BLOCKED: "Disk",
    Wait.TIMER: "TimerWait",
    Wait.DNS: "SlowDns",
    Wait.PEER: "SlowPeer",
}
_FEWEST_SAMPLES, _MOST_FUNCTIONS = 5, 3
_GAPS = 4


@dataclass
class Delay:
    """Calls of one service that had one cause."""

    service: Service
    calls: list[tuple[Explained, Verdict]]
    """Those that were explained. The first is the slowest of those with the commonest path."""
    count: int
    seconds: float
    """How many calls it delayed, and by how much in all."""
    is_usual: bool

    @property
    def verdict(self) -> Verdict:
        return self.calls[0][1]

    @property
    def during(self) -> Period:
        """A sample of usual calls that comes near an end of the trace stands for that end too."""
        start = min(call.moment.start_ns for call, _ in self.calls)
        end = max(call.moment.end_ns for call, _ in self.calls)
        whole, slack = self.service.period, _GAPS * (end - start) / len(self.calls) * self.is_usual
        return Period(
            start_ns=min(start, whole.start_ns) if start - whole.start_ns < slack else start,
            end_ns=max(end, whole.end_ns) if whole.end_ns - end < slack else end,
        )

    def functions(self) -> tuple[str, ...]:
        """Return the fewest that have most samples of the threads at the ends of the chains."""
        each = (call.functions.get(it.chain[-1], Counter()) for call, it in self.calls)
        samples: Counter[str] = sum(each, Counter())
        for count in range(1, _MOST_FUNCTIONS + 1):
            first = dict(samples.most_common(count))
            if samples.total() >= _FEWEST_SAMPLES and sum(first.values()) > samples.total() / 2:
                return tuple(first)
        return ()


def finding(delays: list[Delay], callee: Party | None, *, own: bool) -> Finding:
    """It tells of the first of these. `callee` is the session's pod that its calls went to."""
    first = delays[0]
    (call, verdict), service = first.calls[0], first.service
    if verdict.chain[-1].wait is Wait.RUNNING:
        verdict = verdict._replace(functions=first.functions())
    party = verdict.link.party if verdict.is_stop else callee or call.party
    kind, (sentence, advice) = verdict.kind, explanation(verdict) or ("", "")
    at = verdict.link.party
    culprit = verdict.culprit or (at.name if at.name != party.name else None)
    if busiest := uneven_load.busiest(service, verdict):
        kind, party, culprit = uneven_load.CHECK.kind, busiest.party, None
        sentence, advice = uneven_load.explain(service, busiest)
        sentence = f" {sentence}"
    found = Finding(
        kind=kind,
        node=party.node,
        namespace=party.namespace,
        pod=party.pod,
        workload=party.workload,
        own=own,
        culprit=culprit,
        seconds=round(first.seconds, 6),
        message=f"{_opening(first)}{sentence}",
        advice=advice,
        worst=call.moment,
    )
    _add_delays(found, delays)
    return found


def explanation(verdict: Verdict) -> tuple[str, str] | None:
    """Return the sentences that follow another, and the advice. Not every kind has them."""
    if not (explain := BY_KIND[verdict.kind].explain):
        return None
    sentence, advice = explain(verdict)
    return f"{_route(verdict)} {sentence}", advice


def add_to(known: Finding, delays: list[Delay]) -> None:
    """Tell a pod's or a node's finding whose calls it delayed."""
    known.message += f" {_opening(delays[0])} That was the cause."
    _add_delays(known, delays)


def _opening(it: Delay) -> str:
    service, worst = it.service, duration(max(call.seconds for call, _ in it.calls))
    if it.is_usual:
        whose = f"{service.group} made" if service.address else f"{service.group} served"
        lost = percent(it.seconds, service.count * service.p50)
        usual = duration(service.p50)
        return f"The usual call that {whose} took {usual}, and {lost} of that was a wait."
    if service.is_connecting:
        return f"{service.group} took up to {worst} to connect, {counted(it.count, 'time')}."
    calls = counted(service.count, "outgoing call" if service.address else "call")
    length = f"up to {worst}" if it.count > 1 else worst
    usual = duration(service.p50)
    return f"{it.count:,} of {service.group}'s {calls} took {length} instead of {usual}."


def _route(it: Verdict) -> str:
    """Name the callees on the way to the wait."""
    chain = it.chain[: it.at + 1]
    callees = [
        after.party.name for link, after in itertools.pairwise(chain) if link.wait is Wait.CALL
    ]
    callees = [name for name in dict.fromkeys(callees) if name != chain[0].party.name]
    if not callees:
        return f" The wait was in {chain[0].party.name}."
    return f" The wait was for {', which waited for '.join(callees)}."


def _add_delays(finding: Finding, delays: list[Delay]) -> None:
    first = delays[0]
    same = [it for it in delays if it.service is first.service]
    others = {it.service.group for it in delays if not it.service.address} - {first.service.group}
    if others:
        finding.message += f" It also delayed calls to {listed(sorted(others)[:5])}."
    finding.delayed_calls = max(it.count for it in same)
    finding.delay_seconds = round(sum(it.seconds for it in same), 6)
    finding.affected = base.affected(
        [*(finding.affected or ()), *(it.service.group for it in delays)]
    )
    finding.during = joined(finding.during, *(it.during for it in same))
    finding.path = list(_path(*first.calls[0]))


def _path(call: Explained, verdict: Verdict) -> Iterator[PathStep]:
    """Each step lies within the one before it, whatever the errors of their nodes' clocks."""
    start, end = call.moment.start_ns, call.moment.end_ns
    for at, it in enumerate(verdict.chain):
        first, last = call.extents.get(it, (start, end))
        start, end = min(max(first, start), end), max(min(last, end), start)
        way = verdict.chain[: at + 1]
        yield PathStep(
            node=it.party.node,
            namespace=it.party.namespace,
            pod=it.party.pod,
            container=it.party.container or None,
            thread=it.thread or None,
            tid=it.tid or None,
            cause=verdict.kind if at == verdict.at else _CAUSES.get(it.wait, "Unknown"),
            seconds=in_seconds(sum(n for its, n in call.times.items() if its[: at + 1] == way)),
            start_ns=start,
            end_ns=end,
        )
