"""Chooses which calls to explain, and puts together what is known of each service."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping

from fleettrace import summary
from fleettrace.summary import Moment, Period
from fleettrace_analysis import paths
from fleettrace_analysis.calls import nearby
from fleettrace_analysis.calls.episodes import Chosen, Episodes, least_length
from fleettrace_analysis.calls.records import (
    CONNECT,
    FULL_WINDOW,
    MADE,
    SERVED,
    UNANSWERED,
    Call,
    Records,
)
from fleettrace_analysis.calls.services import Figures, Key, Services
from fleettrace_analysis.calls.threads import Threads
from fleettrace_analysis.calls.walk import Walk
from fleettrace_analysis.evidence import PART, SECOND, in_seconds
from fleettrace_analysis.paths import (
    SHORTEST_USUAL,
    Episode,
    Explained,
    Lengths,
    Link,
    Party,
    PodCalls,
    Wait,
)
from fleettrace_analysis.profiles.samples import Samples
from fleettrace_analysis.reader import Reader
from fleettrace_analysis.schedule.owners import OwnerKey
from fleettrace_analysis.schedule.schedules import Steps
from fleettrace_analysis.schedule.watcher import Watcher, Windows
from fleettrace_analysis.survey.machine import Machine
from fleettrace_analysis.survey.survey import Survey

_MOST_EXPLAINED, _MOST_WITH_EPISODES = 600, 40
_OF_ONE_SERVICE, _FEWEST, _TIME_OF_ONE_SERVICE = 16, 3, 5 * SECOND
_HABITUAL = 5
_MOST_PARTIES, _MOST_HOPS = 500, 10
_MARGIN = 60_000_000
"""A sleep's cause can be a little older than the call, as a DNS query is."""
_HOST_POD = re.compile(r"host-.*-[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}")
"""As the operator names it. Its links are streams, whose pauses look like slow calls."""


class Calls:
    def __init__(
        self,
        reader: Reader,
        survey: Survey,
        steps: Steps,
        samples: Samples,
        is_own: Callable[[Call], bool] | None,
        requests: Iterable[tuple[set[str], int, int]],
        trigger: int | None,
    ) -> None:
        """Read every call once. Without `is_own`, every service is judged.

        `requests` has the pods and the times of requests whose hops may be asked about. `trigger`
        is the time of a snapshot's.
        """
        self._survey, self._has_owner = survey, is_own is not None
        self._records = Records(reader, survey)
        self._services = Services(
            lambda it: (not is_own or is_own(it)) and not _HOST_POD.match(it.party.pod),
            steps,
            survey.pod,
        )
        self._steps, self._samples = steps, samples
        has_calls = any(it.has_calls for it in survey.machines.values())
        for batch in survey.batches() if has_calls else ():
            for call in self._records.read(batch):
                self._services.add(call)
        self._services.finish()
        self._episodes: dict[Key, list[Chosen]] = {}
        self._chosen = dict(self._choose(trigger))
        """For each service: its slow, habitual and typical calls, and those of its episodes."""
        first = {it.party for it in self._every()}
        self._of_requests = []
        for pods, start, end in requests if has_calls else ():
            self._of_requests.append((start, end))
            first |= {it for it in self._services.callers if it.name in pods}
        self._parties = self._within_reach(first)
        self._walk: Walk | None = None
        self._near: list[Call] = []
        self._nearby = nearby.Nearby()
        self._full_from: dict[int, int] = {}
        self._pids: dict[int, dict[int, int]] = {}
        self._unexplained = 0
        self._can_thin = True
        self._set_windows()

    @property
    def has_too_many(self) -> bool:
        return self._services.left_out or self._unexplained > len(self._windows) / 4

    def of_pod(self, machine: Machine) -> PodCalls:
        """Return the calls that the survey's pod served on this machine."""
        served = [
            figures
            for key, figures in self._services.all.items()
            for it in figures.replicas
            if not key.address and (it.node, it.name) == (machine.title, self._survey.pod)
        ]
        if not served or any(it.is_multiplexed for it in served):
            return PodCalls({}, are_all=False)
        return PodCalls(self._services.of_pod, are_all=self._sampled(machine.id) == 1)

    def wanted(self, machine: Machine) -> dict[OwnerKey, list[tuple[int, int]]]:
        """Return whose threads to watch on this machine, and when."""
        ahead = machine.from_host_time(0)
        windows = [(start + ahead - 10**6, end + ahead + 10**6) for start, end in self._windows]
        keys = (it.key for it in self._parties if it.node == machine.title)
        return {key: windows for key in keys if key is not None}

    def thin(self) -> bool:
        """Explain fewer calls, since room has run out. Returns whether that was possible.

        Every sample shrinks alike, so that no node and no time is left out for coming last.
        """
        if not self._can_thin:
            return False
        samples = [it for its in self._chosen.values() for it in its]
        if (most := max(map(len, samples), default=0)) > _FEWEST:
            for it in samples:
                del it[max(most * 2 // 3, _FEWEST) :]
        elif len(self._chosen) > 1:
            self._chosen = dict(list(self._chosen.items())[: len(self._chosen) // 2])
            self._services.left_out = True
        else:
            self._can_thin = False
        self._set_windows()
        self._near = list(filter(self._is_near, self._near))
        return True

    def read(self, machines: Iterable[Machine]) -> None:
        """Keep the calls of these machines that the walk may need."""
        names = {it.name for it in self._parties}
        for call in self._records.read(machines) if names else ():
            is_wanted = call.party.name in names or call.kind == FULL_WINDOW
            if is_wanted and call.kind != UNANSWERED and self._is_near(call):
                while len(self._near) >= nearby.MOST_CALLS and self.thin():
                    pass
                if len(self._near) < nearby.MOST_CALLS:
                    self._near.append(call)
                else:
                    first = self._full_from.get(call.machine.id, call.start)
                    self._full_from[call.machine.id] = min(first, call.start)

    def _every(self) -> Iterator[Call]:
        return (it for samples in self._chosen.values() for calls in samples for it in calls)

    def _set_windows(self) -> None:
        self._windows = self._of_requests + [
            (it.machine.to_host_time(it.start), it.machine.to_host_time(it.end))
            for it in self._every()
        ]
        self._around = Windows(
            (start - _MARGIN, end + _MARGIN // 10) for start, end in self._windows
        )

    def _is_near(self, call: Call) -> bool:
        start = call.machine.to_host_time(call.start)
        return self._around.overlap(start, start + call.length)

    def keep_processes(self, machine: Machine, watcher: Watcher) -> None:
        """Note those of the watched threads, while the survey has this machine's details."""
        tids = {it.tid for it in watcher.all_stretches()}
        self._pids[machine.id] = {it: machine.processes.pid_of(it) for it in tids}

    def explain(self, watchers: Mapping[int, Watcher]) -> dict[Key, paths.Service]:
        """Call this once the schedules are read."""
        for call in self._near:
            self._nearby.add(call)
        self._nearby.finish()
        machines, kubernetes = self._survey.machines, self._survey.kubernetes
        for machine_id, time in self._full_from.items():
            if watcher := watchers.get(machine_id):
                watcher.full_from = min(watcher.full_from, time)
        threads = {
            key: Threads(machines[key], it, kubernetes, self._pids[key])
            for key, it in watchers.items()
        }
        overflowing = {it.name for it in self._records.overflows}
        self._walk = Walk(threads, self._nearby, overflowing, self._multiplexed, kubernetes.name_of)

        found = {}
        for key, (slow, habitual, typical, *parts) in self._chosen.items():
            figures = self._services.all[key]
            found[key] = service = self._service(key, figures)
            service.slow = list(self._explained(slow, figures))
            service.habitual = list(self._explained(habitual))
            service.typical = list(self._explained(typical))
            for it, calls in zip(self._episodes.get(key, ()), parts, strict=True):
                period = self._period(it.start, it.end)
                explained = list(self._explained(calls, figures))
                service.episodes.append(
                    Episode(explained, it.count_of_all, period, it.is_usual, it.has_trigger)
                )
        return found

    def of_hop(self, pod: str, start: int, end: int) -> Explained | None:
        """Explain the call that a pod served at a span's times. Call this after `explain`."""
        parties = (it for it in self._parties if it.name == pod)
        found = self._nearby.served_at(parties, start, end)
        return next(self._explained([found] if found else []), None)

    def _explained(self, calls: list[Call], of: Figures | None = None) -> Iterator[Explained]:
        assert self._walk
        for call in calls:
            times = self._walk.explain(call)
            lost = sum(it for chain, it in times.items() if chain[-1].wait is Wait.UNRECORDED)
            if times and lost < call.length / 2:
                links = self._walk.extents.items()
                yield Explained(
                    call.party,
                    self._moment(call),
                    times,
                    extents={it: self._on_trace_clock(*extent) for it, extent in links},
                    functions={it: ran for it, at in links if (ran := self._functions(it, *at))},
                    is_renewed=bool(of and of.is_renewed(call)),
                )
            else:
                self._unexplained += 1

    def _on_trace_clock(self, machine_id: int, start: int, end: int) -> tuple[int, int]:
        ahead = self._survey.machines[machine_id].from_host_time(0) - self._survey.to_trace_clock
        return start - ahead, end - ahead

    def _functions(self, link: Link, machine_id: int, start: int, end: int) -> Counter[str]:
        if link.wait is not Wait.RUNNING:
            return Counter()
        return self._samples.functions(machine_id, link.party.key, link.tid, start, end)

    def unanswered(self) -> dict[str, tuple[int, float]]:
        """Return for each service how many requests had long been open, and the most seconds."""
        found = {}
        for key, lengths in self._services.unanswered.items():
            it = self._services.all.get(key)
            if not (it and it.is_multiplexed) and (
                count := lengths.above(it.least_slow if it else 0)
            ):
                found[f"{key.group} on port {key.port}"] = count, lengths.percentile(1) / SECOND
        return found

    @property
    def has_none_of_its_own(self) -> bool:
        """Whether calls were recorded, and the session's pods took no part in any."""
        return bool(self._records.recorded) and not (any(self._own()) or self._services.unanswered)

    def listed(self) -> dict[Key, summary.Calls]:
        """Return the figures of the services, the session's own first, and then the busiest."""
        served = ((key, it) for key, it in self._services.all.items() if not key.address)
        ranked = sorted(served, key=lambda it: (not it[1].is_own, -it[1].lengths.total()))
        return {
            key: summary.Calls(
                namespace=key.namespace,
                workload=key.workload,
                port=key.port,
                own=it.is_own and self._has_owner,
                count=it.lengths.total(),
                sampled=min(map(self._sampled, it.machines), default=1),
                p50_seconds=in_seconds(min(it.lengths.percentile(0.5), it.worst)),
                p99_seconds=in_seconds(min(it.lengths.percentile(0.99), it.worst)),
                worst_seconds=in_seconds(it.worst),
                longest=[
                    in_seconds(it.longest[at]) if at in it.longest else None
                    for at in range(self._steps.number)
                ],
                is_multiplexed=it.is_multiplexed,
                long_polls=it.long_polls,
            )
            for key, it in ranked[: summary.MOST_CALLS]
        }

    def _sampled(self, machine_id: int) -> float:
        machine = self._survey.machines[machine_id]
        share = self._records.recorded[machine_id] / max(machine.end - machine.start, 1)
        return 1 if share > 0.9 else round(share, 2)  # The sources do not start at once.

    def _choose(self, trigger: int | None) -> Iterator[tuple[Key, list[list[Call]]]]:
        """Yield the samples of the survey's pod's services, and of those with most at stake."""
        own = {it for figures in self._own() for it in figures.replicas}
        callers = self._services.callers_of(own)
        judged = {
            key: it
            for key, it in self._services.all.items()
            if self._judges_all(key, it) or (key.address and not callers.isdisjoint(it.replicas))
        }
        slow = {key: it.slow() for key, it in judged.items()}

        def stake(key: Key) -> tuple[bool, float, float]:
            (sample, count), it = slow[key], judged[key]
            is_pods = any(party.name == self._survey.pod for party in it.replicas)
            lost = count * sample[0].length if sample else 0
            return is_pods and self._judges_all(key, it), lost, it.lengths.percentile(0.5)

        ranked = sorted(judged, key=stake, reverse=True)
        room = _MOST_EXPLAINED
        if self._steps.are_long:
            self._find_episodes(ranked, trigger)
            room *= 2
        for key in ranked:
            typical = [] if key.is_connecting else judged[key].typical()
            habitual = judged[key].habitual()[0][:_HABITUAL]
            parts = (it.calls for it in self._episodes.get(key, ()))
            chosen = list(map(_first, (slow[key][0], habitual, typical, *parts)))
            if (room := room - sum(map(len, chosen))) < 0:
                self._services.left_out = True
                return
            yield key, chosen

    def _find_episodes(self, ranked: list[Key], trigger: int | None) -> None:
        """This reads the calls again, since only now is it known which of them are slow."""
        each = ((key, self._services.all[key]) for key in ranked)
        uneven = [(key, it) for key, it in each if it.worst >= least_length(it)]
        self._services.left_out |= len(uneven) > _MOST_WITH_EPISODES
        found = {key: Episodes(it, self._steps) for key, it in uneven[:_MOST_WITH_EPISODES]}
        for batch in self._survey.batches() if found else ():
            for call in self._records.read(batch, SHORTEST_USUAL):
                if call.kind in (SERVED, MADE, CONNECT) and (it := found.get(Key.of(call))):
                    it.add(call)
        self._episodes = {key: it.chosen(trigger) for key, it in found.items()}

    def _own(self) -> Iterator[Figures]:
        return (it for it in self._services.all.values() if it.is_own)

    def _judges_all(self, key: Key, it: Figures) -> bool:
        """A pod is judged by the calls that it makes if it serves none, or multiplexed ones."""
        serves = not self._services.callers.keys().isdisjoint(it.replicas)
        by_made = not serves or key.group in {group for group, _ in self._multiplexed}
        return it.is_own and (
            not key.address or bool(key.namespace and self._has_owner and by_made)
        )

    @functools.cached_property
    def _multiplexed(self) -> set[tuple[str, int]]:
        served = ((key, it) for key, it in self._services.all.items() if not key.address)
        return {(key.group, key.port) for key, it in served if it.is_multiplexed}

    def _within_reach(self, first: set[Party]) -> set[Party]:
        """Return these, those that they call in turn, and those pods' other callers."""
        found, newest = set(first), first
        for _ in range(_MOST_HOPS):
            newest = _some(self._services.callees_of(newest) - found, _MOST_PARTIES - len(found))
            found |= newest
        return found | _some(self._services.callers_of(found) - found, _MOST_PARTIES - len(found))

    def _service(self, key: Key, it: Figures) -> paths.Service:
        by_pod: dict[str, tuple[Party, Lengths]] = {}
        for party, lengths in it.replicas.items():
            by_pod.setdefault(party.name, (party, Lengths()))[1].update(lengths)
        return paths.Service(
            group=key.group,
            address=key.address,
            is_connecting=key.is_connecting,
            is_own=it.is_own and self._has_owner,
            count=it.lengths.total(),
            p50=it.lengths.percentile(0.5) / SECOND,
            slow_count=it.slow()[1],
            habitual_count=it.habitual()[1],
            replicas=[
                paths.Replica(party, lengths.total(), lengths.percentile(0.5) / SECOND)
                for party, lengths in by_pod.values()
            ],
            period=self._period(min(it.counts, default=0), max(it.counts, default=0) + 1),
            parts=self._steps.length * self._steps.number / PART if self._steps.are_long else 1,
            is_multiplexed=it.is_multiplexed,
            judges_all=self._judges_all(key, it),
        )

    def _period(self, first: int, end: int) -> Period:
        """Of some steps, on the trace's clock."""
        origin, length = self._steps.start + self._survey.to_trace_clock, self._steps.length
        return Period(start_ns=origin + first * length, end_ns=origin + end * length)

    def _moment(self, call: Call) -> Moment:
        start = call.machine.to_host_time(call.start)
        return Moment(
            start_ns=start + self._survey.to_trace_clock,
            end_ns=start + call.length + self._survey.to_trace_clock,
            offset_seconds=round(max(start - self._steps.start, 0) / SECOND, 3),
            machine_id=call.machine.id,
            tid=call.reader,
        )


def _some(parties: set[Party], count: int) -> set[Party]:
    return set(sorted(parties, key=str)[: max(count, 0)])


def _first(calls: list[Call]) -> list[Call]:
    """Long calls take much room, so fewer of them are explained."""
    calls = [
        it
        for it in calls
        if it.machine.schedule_start <= it.start <= it.end <= it.machine.schedule_end
    ]
    count, total = 0, 0
    while count < _OF_ONE_SERVICE and (count < _FEWEST or total < _TIME_OF_ONE_SERVICE):
        total += sum(it.length for it in calls[count : count + 1])
        count += 1
    return calls[:count]
