"""Decides which of the explained calls are a trouble, and which have the same cause."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import replace

from fleettrace.summary import Cause, Finding, Kind, Request
from fleettrace_analysis.evidence import SECOND, in_seconds
from fleettrace_analysis.findings import delays, verdicts
from fleettrace_analysis.findings.checks import BY_KIND
from fleettrace_analysis.findings.delays import Delay
from fleettrace_analysis.findings.parts import overlap
from fleettrace_analysis.paths import (
    OF_A_FILE,
    SHORTEST_USUAL,
    UNEXPLAINED,
    Episode,
    Explained,
    Party,
    Service,
    Verdict,
    Wait,
)

_MOST = 0.5
"""A call is put down to a cause that took this share of its time."""
_OF_THE_SLOW = 0.2
_ONE_SLOW_CALL = 0.25
_IN_ANY_PART, _FEWEST_IN_ANY_PART = 1.0, 5
"""The seconds of delay, or else the slow calls, that count anywhere in a long trace."""
_FEWEST_POLLS, _OF_THE_POLLS = 3, 0.75
_ON_THE_WAY = ("DelayedAck", "PacketDrops", "ListenOverflow")
_WANTED = ("CpuBound", "TimerWait", "SlowPeer", UNEXPLAINED)
"""A server whose every call waits so is slow by design."""
_OF_THE_WHOLE_PROCESS = ("WorkersBusy", "GcPause")


class SlowCalls:
    def __init__(self, findings: Sequence[Finding], own: Iterable[str]) -> None:
        """`findings` are those of the pods and nodes. `own` names the session's pods."""
        self._own = set(own)
        self._killed = {(it.namespace, it.workload) for it in findings if it.kind == Kind.OOM_KILL}
        self._known: dict[tuple[Cause | None, str, str], Finding] = {}
        """By the cause, the node, and the pod's name or else nothing."""
        for it in reversed(findings):
            for node, pod in ((it.node, it.pod), *((o.node, o.pod) for o in it.replicas)):
                name = "/".join(filter(None, (it.namespace, pod)))
                self._known[BY_KIND[it.kind].cause, node, name] = it

    def causes(self, calls: Sequence[Explained]) -> dict[str, float]:
        """Return the seconds that each kind took of these calls, on average."""
        total: Counter[str] = Counter()
        for chain, length in (it for call in calls for it in call.times.items()):
            kind = verdicts.of(chain, self._kind_known).kind
            total["Running" if kind == "CpuBound" else kind] += length
        shares = ((kind, in_seconds(it / len(calls))) for kind, it in total.most_common())
        return {kind: seconds for kind, seconds in shares if seconds}

    def remove_long_polls(self, service: Service) -> int:
        """Behind a proxy they share connections with quick calls. Returns how many there were."""
        polls = self._polls(service.slow)
        roots = {_root(self._verdict(it)) for it in polls}
        count = round(service.slow_count * len(polls) / max(len(service.slow), 1))
        service.slow = [it for it in service.slow if it not in polls]
        service.slow_count -= count
        for part in service.episodes:
            polls = self._polls(part.calls, roots)
            part.count -= round(part.count * len(polls) / max(len(part.calls), 1))
            part.calls = [it for it in part.calls if it not in polls]
        return count

    def _polls(self, sample: list[Explained], known: Container[object] = ()) -> list[Explained]:
        """`known` has the roots of the whole trace's polls. A part can have too few to tell."""
        polls: list[Explained] = []
        for calls in self._by_verdict(sample):
            verdict, renewed = calls[0][1], sum(it.is_renewed for it, _ in calls)
            if _root(verdict) in known:
                are_polls = len(calls) - renewed < max(_FEWEST_POLLS, _MOST * len(calls))
            else:
                are_polls = len(calls) >= _FEWEST_POLLS and renewed >= _OF_THE_POLLS * len(calls)
            if are_polls and verdict.kind != "CpuBound" and not self._is_unwanted(verdict):
                polls += (it for it, _ in calls)
        return polls

    def keep_troubled_habits(self, service: Service) -> int:
        """Of the clients that always wait, keep the calls that are no polls. Returns how many."""
        troubled = [
            call
            for calls in self._by_verdict(service.habitual)
            if len(calls) > max(_MOST * len(service.habitual), 1) and self._is_no_poll(calls[0][1])
            for call, _ in calls
        ]
        share = len(troubled) / max(len(service.habitual), 1)
        service.habitual, service.habitual_count = troubled, round(service.habitual_count * share)
        return service.habitual_count

    def add_to_request(self, request: Request, call: Explained) -> None:
        """Say what the request's slowest hop slept for. `call` is that hop as a call."""
        verdict = self._verdict(call)
        if verdict.kind not in (UNEXPLAINED, "CpuBound") and (words := delays.explanation(verdict)):
            request.wait = verdict.kind
            request.message += words[0]
            request.advice = words[1]

    def findings(self, services: Iterable[Service]) -> Iterator[Finding]:
        """Yield the new findings. One that a pod has already is told whose calls it delayed."""
        by_root: defaultdict[object, list[Delay]] = defaultdict(list)
        for service in services:
            for it in filter(self._counts, self._delays(service)):
                by_root[_root(it.verdict)].append(it)
        is_any_known = any(_is_known(it) for same in by_root.values() for it in same)
        of_known: dict[int, tuple[Finding, list[Delay]]] = {}
        for same in by_root.values():
            same.sort(key=_outermost)
            first, cause = same[0], BY_KIND[same[0].verdict.kind].cause
            if known := cause and self._finding_known(cause, first.verdict.link.party):
                of_known.setdefault(id(known), (known, []))[1].extend(same)
            elif _is_known(first) or not (first.service.address and is_any_known):
                own = any(map(self._is_own, same))
                yield delays.finding(same, self._own_callee(first), own=own)
        for known, same in of_known.values():
            delays.add_to(known, sorted(same, key=_outermost))
            known.own |= any(map(self._is_own, same))

    def _finding_known(self, cause: Cause, party: Party) -> Finding | None:
        of_pod = self._known.get((cause, party.node, party.name))
        is_shared = cause is Cause.WAITING
        return of_pod or (self._known.get((cause, party.node, "")) if is_shared else None)

    def _kind_known(self, cause: Cause, party: Party) -> str | None:
        return found.kind if (found := self._finding_known(cause, party)) else None

    def _delays(self, service: Service) -> Iterator[Delay]:
        """The longer a trace is, the more slow calls it has by chance."""
        whole = {
            _root(it.verdict): it
            for it in self._slow(service, service.slow, service.slow_count)
            if service.parts == 1
            or it.count >= 2 * service.parts
            or it.seconds >= _IN_ANY_PART * it.count
        }
        of_parts: defaultdict[object, list[tuple[Episode, Delay]]] = defaultdict(list)
        for part in service.episodes:
            for it in self._slow(service, part.calls, part.count):
                if self._is_trouble(part, it):
                    of_parts[_root(it.verdict)].append((part, it))
        for root, found in of_parts.items():
            whole[root] = _together(whole.get(root), found)
        yield from whole.values()
        for calls in self._by_verdict(service.habitual):
            excess = statistics.fmean(it.seconds for it, _ in calls) - service.p50
            count = max(service.habitual_count, len(calls))
            yield Delay(service, calls, count, count * excess, is_usual=False)
        for calls in (
            self._by_verdict(service.typical) if service.p50 * SECOND >= SHORTEST_USUAL else ()
        ):
            if len(calls) > _MOST * len(service.typical) and self._is_unwanted(calls[0][1]):
                seconds = service.count * service.p50 * self._share(*calls[0])
                yield Delay(service, calls, service.count, seconds, is_usual=True)

    def _slow(self, service: Service, sample: list[Explained], of: int) -> Iterator[Delay]:
        """Yield the main causes in a sample `of` so many calls."""
        groups = list(self._by_verdict(sample))
        main = [it for it in groups if len(it) >= _OF_THE_SLOW * len(sample)]
        known = [it for it in main if it[0][1].kind != UNEXPLAINED]
        rest = [
            call for it in sorted(groups, key=len, reverse=True) if it not in known for call in it
        ]
        if len(rest) >= max(_MOST * len(sample), 1):
            known.append(
                [
                    (call, it._replace(kind=UNEXPLAINED, is_stop=False, culprit=""))
                    for call, it in rest
                ]
            )
        for calls in known:
            count = max(round(len(calls) / len(sample) * of), len(calls))
            usual = 0 if service.is_connecting else service.p50  # Quick connects are not recorded.
            excess = statistics.fmean(it.seconds for it, _ in calls) - usual
            if count > 1 or (excess >= _ONE_SLOW_CALL and usual):
                yield Delay(service, calls, count, count * excess, is_usual=False)

    def _is_trouble(self, part: Episode, it: Delay) -> bool:
        if part.is_usual:
            return len(it.calls) > _MOST * len(part.calls) and self._is_unwanted(it.verdict)
        return part.has_trigger or it.count >= _FEWEST_IN_ANY_PART or it.seconds >= _IN_ANY_PART

    def _by_verdict(self, calls: Sequence[Explained]) -> Iterable[list[tuple[Explained, Verdict]]]:
        groups: defaultdict[object, list[tuple[Explained, Verdict]]] = defaultdict(list)
        for call in sorted(calls, key=lambda it: it.seconds, reverse=True):
            verdict = self._verdict(call)
            groups[_root(verdict)].append((call, verdict))
        return groups.values()

    def _verdict(self, call: Explained) -> Verdict:
        """Return the longest chain of the cause that took most of the call, if one did."""
        times: Counter[object] = Counter()
        longest: dict[object, Verdict] = {}
        for chain, length in call.times.most_common():
            verdict = verdicts.of(chain, self._kind_known)
            times[_root(verdict)] += length
            longest.setdefault(_root(verdict), verdict)
        ((root, length),) = times.most_common(1)
        if length >= _MOST * times.total():
            return longest[root]
        return Verdict(UNEXPLAINED, longest[root].chain, longest[root].at)

    def _share(self, call: Explained, verdict: Verdict) -> float:
        each = ((verdicts.of(chain, self._kind_known), it) for chain, it in call.times.items())
        return sum(it for found, it in each if _root(found) == _root(verdict)) / call.times.total()

    def _is_unwanted(self, verdict: Verdict) -> bool:
        if verdict.kind == "LockWait":
            # A long poll also waits for another thread, but that one is idle until it has news.
            chain = verdict.chain
            holder = chain[max(at for at, it in enumerate(chain) if it.wait is Wait.LOCK) + 1]
            is_busy = holder.is_serving or holder.wait in (Wait.RUNNING, Wait.CALL)
            return is_busy or verdict.link.detail == OF_A_FILE
        return verdict.kind not in _WANTED or bool(verdict.link.pace)

    def _is_no_poll(self, verdict: Verdict) -> bool:
        """Whatever thread brings a long poll its news looks like the holder of a lock."""
        is_woken = any(it.wait is Wait.LOCK and it.tid and not it.detail for it in verdict.chain)
        return self._is_unwanted(verdict) and not is_woken

    def _counts(self, it: Delay) -> bool:
        verdict, service = it.verdict, it.service
        place = verdict.link.party
        if verdict.kind in _ON_THE_WAY and (place.namespace, place.workload) in self._killed:
            return False  # Nothing answers while a container starts again.
        if service.is_multiplexed and not (
            verdict.is_stop or verdict.kind in _OF_THE_WHOLE_PROCESS
        ):
            return False
        return service.judges_all or (verdict.kind in _ON_THE_WAY and bool(self._own_callee(it)))

    def _own_callee(self, it: Delay) -> Party | None:
        """Return the session's own pod that these calls went to, if they did."""
        chain = it.verdict.chain
        ends = [link.party for link in chain[:2]] if chain[0].wait is Wait.CALL else []
        callee = ends[-1] if ends and it.service.address else None
        return callee if callee and callee.name in self._own else None

    def _is_own(self, it: Delay) -> bool:
        return it.service.is_own or bool(self._own_callee(it))


def _together(whole: Delay | None, parts: list[tuple[Episode, Delay]]) -> Delay:
    """Join what one cause did in some parts, and in the whole trace if it was seen elsewhere."""
    each = [it for _, it in parts]
    count, seconds = sum(it.count for it in each), sum(it.seconds for it in each)
    if whole and not all(
        any(overlap(part.period, call.moment) for part, _ in parts) for call, _ in whole.calls
    ):
        count, seconds = max(count, whole.count), max(seconds, whole.seconds)
        each.append(whole)
    calls = [call for it in sorted(each, key=lambda it: -it.seconds) for call in it.calls]
    return replace(each[0], calls=calls, count=count, seconds=seconds)


def _root(it: Verdict) -> object:
    """Calls that have the same root make one finding."""
    culprit = it.culprit if it.kind in ("SlowPeer", "NoisyNeighbor") else ""
    return it.kind, it.link.party.group, culprit


def _outermost(it: Delay) -> tuple[bool, int, float]:
    """A finding is about the calls that are furthest from its cause, since users feel those."""
    hops = sum(link.wait is Wait.CALL for link in it.verdict.chain[: it.verdict.at + 1])
    return bool(it.service.address), -hops, -it.seconds


def _is_known(it: Delay) -> bool:
    return it.verdict.kind != UNEXPLAINED
