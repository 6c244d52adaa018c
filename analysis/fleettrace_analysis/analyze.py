"""Analyses one trace file."""

from pathlib import Path

from fleettrace import __version__
from fleettrace.api.status import TriggerStatus
from fleettrace.report import SNAPSHOT, Report
from fleettrace.summary import (
    MOST_FINDINGS,
    MOST_PODS,
    Finding,
    FiredTrigger,
    Limitation,
    Subject,
    Summary,
)
from fleettrace_analysis import limitations, problems
from fleettrace_analysis.calls.analysis import Calls
from fleettrace_analysis.calls.records import Call
from fleettrace_analysis.evidence import SECOND, Node
from fleettrace_analysis.findings import scoped
from fleettrace_analysis.findings.changes import PodSteps
from fleettrace_analysis.findings.ranking import Ranking
from fleettrace_analysis.findings.snapshot import Snapshot
from fleettrace_analysis.measure import counters, data, events, times
from fleettrace_analysis.measure.builder import NodeBuilder
from fleettrace_analysis.profiles import flame_graphs, pprof
from fleettrace_analysis.profiles.samples import Samples, Workload
from fleettrace_analysis.reader import Reader, TraceError
from fleettrace_analysis.requests import trees
from fleettrace_analysis.requests.explain import Explainer
from fleettrace_analysis.schedule import schedules
from fleettrace_analysis.schedule._watch import Watch
from fleettrace_analysis.schedule.owners import OwnerKey
from fleettrace_analysis.schedule.schedules import MachineSchedule, Steps
from fleettrace_analysis.schedule.watcher import Room, Watcher
from fleettrace_analysis.survey.machine import Machine
from fleettrace_analysis.survey.survey import Survey
from fleettrace_analysis.tally import Tally

__all__ = ["TraceError", "analyze", "as_pprof", "measure", "steps_of"]

_MOST_STEPS = 100
_SHORTEST_STEP = 250_000_000

_Wanted = dict[OwnerKey, list[tuple[int, int]]]


def analyze(trace: Path, report: Report | None = None, request: str | None = None) -> Summary:
    """Raises TraceError if the file is no trace.

    The trace's report adds which pods are the session's own, what was lost, and the clock errors.
    With `request`, a trace id, only that request is explained, and not the slowest ones.
    """
    analysis = _Analysis(Reader(trace), report, request)
    for batch in analysis.survey.batches():
        analysis.add([it for it in batch if it.end])
    return analysis.summary()


def as_pprof(trace: Path) -> bytes:
    """Return the trace's CPU samples as a pprof file. Raises TraceError if it has none."""
    reader = Reader(trace)
    survey = Survey.of(reader)
    samples = Samples(survey, {})
    for batch in survey.batches():
        samples.read(reader, batch)
    if not samples.counts:
        raise TraceError(f"{trace} has no CPU samples; record with the `profile` preset")
    lengths = (it.end - it.start for it in survey.machines.values() if it.end)
    return pprof.serialized(samples, max(lengths, default=0))


def steps_of(survey: Survey, trigger: int | None) -> Steps:
    """Divide the trace's time into the summary's steps. `trigger` is the time of a snapshot's."""
    measured = (it for it in survey.machines.values() if it.end)
    start = min((it.to_host_time(it.start) for it in measured), default=trigger or 0)
    whole = _end(survey, start) - start
    length = max(whole // _MOST_STEPS + 1, _SHORTEST_STEP)
    steps = Steps(start, length, max(whole, 0) // length + 1, are_kept=False)
    return steps._replace(are_kept=steps.are_long or trigger is not None)


def measure(
    survey: Survey,
    machine: Machine,
    schedule: MachineSchedule | None,
    steps: Steps,
    report: Report | None,
) -> Node:
    """Return the evidence about a machine, whose details the survey has."""
    builder = NodeBuilder(survey, machine, schedule, steps)
    data.add(builder)
    counters.add(builder)
    if schedule:
        times.add(builder, schedule)
    events.add(builder, report.session.namespace if report else None)
    if report:
        _add_report(builder.node, report)
    return builder.node


class _OwnPods:
    def __init__(self, report: Report | None) -> None:
        selected = report.selected_pods if report else None
        self.selected = None if selected is None else set(selected)
        self._report = report

    def has(self, namespace: str | None, uid: str) -> bool:
        is_selected = self.selected is None or not uid or uid in self.selected
        return is_selected and bool(self._report and namespace == self._report.session.namespace)


class _Analysis:
    def __init__(self, reader: Reader, report: Report | None, request: str | None) -> None:
        self._reader, self._report = reader, report
        self._own = _OwnPods(report)
        fired = (
            report.triggers[-1]
            if report and report.end_reason == SNAPSHOT and report.triggers
            else None
        )
        self.survey = survey = Survey.of(reader, fired.last_pod if fired else None)
        times = [time for time, name, _ in survey.triggers if fired and name == fired.name]
        trigger = max(times, default=None)
        self._snapshot = None
        if fired and trigger is not None:
            self._snapshot = Snapshot(trigger + survey.to_trace_clock, _subject(survey, fired))
        self._subject_steps: PodSteps | None = None
        # Some of the slowest may turn out to be of one operation, and then make way for others.
        ids = {request.encode()} if request else survey.operations.slowest(2 * trees.MOST_REQUESTS)
        self._trees = trees.read(reader, ids if survey.has_spans else (), survey.operations)
        self._explainer = Explainer(survey, self._trees)
        self._watchers: dict[int, Watcher] = {}
        self._of_requests: dict[int, _Wanted] = {}
        self._room = Room(make=self._make_room)
        self._samples = Samples(survey, self._watchers)
        self._tally, self._ranking = Tally(), Ranking(self._snapshot)
        self._steps = steps_of(survey, trigger)
        is_own = self._has_call if report else None
        hops = self._explainer.extents()
        self._calls = Calls(reader, survey, self._steps, self._samples, is_own, hops, trigger)

    def add(self, machines: list[Machine]) -> None:
        """Measure and check these machines, whose details the survey has."""
        watchers = self._watchers
        self._calls.read(machines)
        for machine in machines:
            self._of_requests[machine.id] = self._explainer.wanted(machine)
            if wanted := self._wanted(machine):
                watchers[machine.id] = Watcher(wanted, self._room)
        self._samples.read(self._reader, machines)
        watches = {it.id: Watch(watchers[it.id]) for it in machines if it.id in watchers}
        by_machine = schedules.read(self._reader, machines, self._steps, watches)
        for machine in machines:
            schedule, watcher = by_machine.pop(machine.id, None), watchers.get(machine.id)
            self._tally.scheduling_events += schedule.events.count if schedule else 0
            if watcher and schedule:
                watcher.finish(schedule.owners.all, schedule.events.names)
            if watcher:
                self._calls.keep_processes(machine, watcher)
            node = measure(self.survey, machine, schedule, self._steps, self._report)
            self._note_subject(machine, node)
            self._ranking.add(node, watcher.windows_of if watcher else None)
            self._tally.add(node, limitations.reasons(self.survey, node, machine))

    def summary(self) -> Summary:
        survey, report, tally, samples = self.survey, self._report, self._tally, self._samples
        requests = self._explainer.explain(self._watchers, samples, self._steps.start)
        calls, services = (
            self._calls.listed(),
            self._calls.explain(self._watchers),
        )
        both = [(it, calls.get(key)) for key, it in services.items()]
        hops = (
            (it, self._calls.of_hop(pod, start, end))
            for it, pod, start, end in self._explainer.sleepers
        )
        sleepers = [(request, call) for request, call in hops if call]
        findings, finding_count = self._ranking.finish(
            requests, tally.nodes, tally.peers, both, sleepers
        )
        for it in findings if survey.is_scoped else ():
            scoped.advise(it)
        snapshot = self._snapshot
        if snapshot:
            self._finish_snapshot(snapshot, findings)
        checked, unchecked = limitations.checked(tally.has, {it.kind for it in findings})
        watchers = self._watchers.values() if requests else ()
        limits = [
            *limitations.of_trace(self._reader, survey, report),
            *problems.of_report(report),
            *limitations.of_nodes(tally, report),
            *limitations.of_requests(survey, self._trees, watchers, report),
            *limitations.of_calls(self._calls, calls.values(), has_pods=bool(self._own.selected)),
            *limitations.of_samples(survey, samples, tally.peers),
            *limitations.of_triggers(survey),
            *Limitation.of_lists(
                findings=(finding_count, MOST_FINDINGS),
                pods=(len(tally.peers), MOST_PODS),
                profiles=(len(samples.counts), flame_graphs.MOST_PROFILES),
            ),
        ]
        return Summary(
            analyzed_by=__version__,
            session=report.session if report else None,
            scope="Namespace" if survey.is_scoped else None,
            start_ns=self._steps.start + survey.to_trace_clock,
            end_ns=_end(survey, self._steps.start) + survey.to_trace_clock,
            step_seconds=self._steps.length / SECOND,
            partial=any(it.reason == "CutOff" for it in limits),
            scheduling_events=tally.scheduling_events,
            triggers=_triggers(survey, self._steps.start, report),
            trigger_ns=snapshot.trigger_ns if snapshot else None,
            subject=snapshot.subject if snapshot else None,
            findings=findings,
            checked=checked,
            unchecked=unchecked,
            limitations=limits,
            nodes=tally.nodes,
            pods=tally.first_pods(),
            span_count=survey.span_count,
            requests=requests,
            calls=list(calls.values()),
            profiles=flame_graphs.profiles(
                samples, {Workload(it.namespace, it.workload) for it in tally.peers if it.own}
            ),
        )

    def _wanted(self, machine: Machine) -> _Wanted:
        wanted = dict(self._of_requests[machine.id])
        for key, windows in self._calls.wanted(machine).items():
            wanted[key] = [*wanted.get(key, ()), *windows]
        return wanted

    def _make_room(self) -> bool:
        if could := self._calls.thin():
            for machine_id, watcher in self._watchers.items():
                watcher.narrow(self._wanted(self.survey.machines[machine_id]))
        return could

    def _note_subject(self, machine: Machine, node: Node) -> None:
        """A StatefulSet's pod can have been on several nodes. The last one stands for it."""
        if not (subject := self._snapshot and self._snapshot.subject):
            return
        if not subject.pod:
            subject.recorded |= node.listed.name == subject.node
        elif (pod := node.pods.get(subject.pod)) and pod.containers:
            steps = PodSteps(pod, node, self._calls.of_pod(machine))
            if not self._subject_steps or steps.alive()[-1:] >= self._subject_steps.alive()[-1:]:
                self._subject_steps = steps
                subject.recorded, subject.node, subject.workload = (
                    True,
                    node.listed.name,
                    pod.workload,
                )

    def _finish_snapshot(self, snapshot: Snapshot, findings: list[Finding]) -> None:
        if (subject := snapshot.subject) and self._subject_steps:
            own = list(filter(subject.suffered, findings))
            subject.comparison, subject.changes = self._subject_steps.compare(snapshot, own)
        for it in findings:
            snapshot.date(it)

    def _has_call(self, call: Call) -> bool:
        """On a machine without pods, every process but the host counts as the session's own."""
        if call.party.name == self.survey.pod:
            return True
        if not call.machine.pods:
            return call.party.pid != (self._report and self._report.host_pid)
        pod = call.machine.pods.get((call.party.namespace or "", call.party.pod))
        return bool(pod and self._own.has(call.party.namespace, pod.uid))


def _end(survey: Survey, start: int) -> int:
    ends = (it.to_host_time(it.end) for it in survey.machines.values() if it.end)
    return max(ends, default=start)


def _subject(survey: Survey, fired: TriggerStatus) -> Subject | None:
    if not fired.last_pod:
        return Subject(node=fired.last_node) if fired.last_node else None
    namespace, _, name = fired.last_pod.partition("/")
    workload = survey.kubernetes.workload(fired.last_node or "", namespace, name)
    return Subject(pod=fired.last_pod, workload=f"{namespace}/{workload}", node=fired.last_node)


def _triggers(survey: Survey, start: int, report: Report | None) -> list[FiredTrigger]:
    """The trace has each trigger's time and cause, and the report has more of the last firing."""
    last_times = {name: time for time, name, _ in sorted(survey.triggers)}
    statuses = {(last_times.get(it.name), it.name): it for it in report.triggers} if report else {}
    found = []
    for time, name, cause in sorted(survey.triggers):
        status = statuses.get((time, name)) or TriggerStatus(name=name)
        found.append(
            FiredTrigger(
                name=name,
                cause=cause,
                time_ns=time + survey.to_trace_clock,
                offset_seconds=round((time - start) / SECOND, 6),
                alert=status.last_alert,
                pod=status.last_pod,
                node=status.last_node,
            )
        )
    return found


def _add_report(node: Node, report: Report) -> None:
    for it in report.nodes:
        if any(machine.id == node.listed.machine_id for machine in it.machines):
            node.listed.clock_error_ns, node.listed.loss = it.clock_error_ns, it.loss
    own = _OwnPods(report)
    for pod in node.pods.values():
        pod.listed.own = own.has(pod.listed.namespace, pod.uid)
