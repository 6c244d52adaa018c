"""Builds each node's report from its machines' statistics, and finds the session's problems.

Any problem makes the session Degraded.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime

from fleettrace.api.status import Problem
from fleettrace.report import Loss, MachineReport, NodeReport, not_offered
from fleettrace_common.sources import otel
from fleettrace_host.machines import trace_clock
from fleettrace_host.machines.machine import HOST_ID
from fleettrace_host.machines.stats import LossCause, MachineStats
from fleettrace_host.recorder import scope
from fleettrace_host.recorder.node_readiness import NodeReadiness
from fleettrace_host.service.session import Session

_LATE_NS = 2 * 10**9
_NOTICEABLE_CUT = 3.0
_ADVICE = {
    LossCause.KERNEL_FULL: "raise ftraceConfig.bufferSizeKb or lower drainPeriodMs",
    LossCause.BUFFER_FULL: "raise bufferSize",
    LossCause.SIZE_LIMIT: "raise maxSize",
    LossCause.RELAY_FULL: (
        "the host was too slow or cut off; raise the chart's agents.relay.queueMiB"
    ),
}


def _is_system_source(source: str) -> bool:
    """Whether every node should record this source from start to end. Apps may come and go."""
    return source.startswith("linux.") or source == otel.PROFILES


def unreachable(node: str, absent: Mapping[str, str]) -> Problem:
    why = f" ({absent[node]})" if node in absent else ""
    return Problem(node=node, reason="NodeUnreachable", message=f"its agent never connected{why}")


class NodeReports:
    """The reports and problems of all nodes at one moment."""

    def __init__(
        self, readiness: NodeReadiness, session: Session, original: Session, *, provisional: bool
    ) -> None:
        """`original` is the session itself, or the one that it is a snapshot of.

        A `provisional` report is never stored, and gives clocks' errors as they were last measured.
        """
        readiness.update_offered()
        self._readiness = readiness
        self._session = session
        self._provisional = provisional
        self._now = trace_clock.now()
        self._to_epoch = time.time_ns() - self._now
        self._silences = {
            it.producer.machine: it.producer.channel.silence for it in original.sources.instances
        }
        """For each machine that still records, the seconds for which its link has been silent."""
        self._stats_by_node: defaultdict[str, list[MachineStats]] = defaultdict(list)
        for machine, machine_stats in session.stats_by_machine.items():
            self._stats_by_node[machine.name].append(machine_stats)
        former = [it for it in readiness.job.former_nodes if session.ended.is_set()]
        names = dict.fromkeys([*readiness.wanted, *filter(self._stats_by_node.get, former)])
        self.nodes = [self._node(name) for name in names if name not in session.left_out]
        self.recorded = sum(node.recorded for node in self.nodes)
        self._present = {instance.source.name for instance in session.sources.instances}.union(
            *(it.sources for it in session.stats_by_machine.values()), *readiness.offered.values()
        )

    @property
    def missing_sources(self) -> list[str]:
        """The data sources that the config wants, and that no node offers."""
        wanted = {it.config.name for it in self._session.config.data_sources}
        if self._readiness.job.profiled_nodes:
            wanted -= set(otel.PROFILER_SOURCES)  # Each node says why it has no profiler.
        return sorted(wanted - self._present)

    def problems(self) -> Iterator[Problem]:
        session, present = self._session, self._present
        if self._readiness.job.share:
            # Another host's nodes may have the app. Every node must have a system source, though.
            present = present.union(filter(_is_system_source, self.missing_sources))
        else:
            yield from map(not_offered, self.missing_sources)
        for machine_stats in (
            it for it in session.stats_by_machine.values() if it.machine.id == HOST_ID
        ):
            for message in sorted(machine_stats.shortfalls):
                yield Problem(reason="SourceIncomplete", message=message)
            for cause, amount in machine_stats.losses.items():
                if cause != LossCause.OVERWRITTEN:
                    yield Problem(
                        reason="DataLost",
                        message=f"the host's own source lost data ({cause}: {amount.count})",
                    )
        for node in self.nodes:
            if node.name in self._readiness.refused:
                yield Problem(node=node.name, reason="ScopeUnsupported", message=scope.REFUSAL)
                continue
            if not node.recorded and time.monotonic() < self._readiness.joined.get(node.name, 0):
                continue
            if node.name not in self._readiness.offered and not self._stats_by_node[node.name]:
                yield unreachable(node.name, self._readiness.job.absent_nodes)
                continue
            for reason, message in self._node_problems(node, present):
                yield Problem(node=node.name, reason=reason, message=message)

    def _node_problems(self, node: NodeReport, present: set[str]) -> Iterator[tuple[str, str]]:
        session, node_stats = self._session, self._stats_by_node[node.name]
        missing = self._readiness.wanted.get(node.name, set()) & present - set(node.data_sources)
        if node.recorded:
            missing = set(filter(_is_system_source, missing))
        settled = time.monotonic() > self._readiness.joined.get(node.name, 0)
        is_due = session.ended.is_set() or (settled and session.all_started.is_set())
        if is_due and self._readiness.lacks_profiler(node.name):
            missing -= set(otel.PROFILER_SOURCES)
            cause = self._readiness.job.absent_profilers.get(node.name)
            yield (
                "ProfilerUnavailable",
                "its profiler never connected" + f" ({cause})" * bool(cause),
            )
        if is_due and missing:
            yield "SourceUnavailable", f"{_listed(missing)} did not start"
        for message in sorted({message for it in node_stats for message in it.shortfalls}):
            yield "SourceIncomplete", message
        if node.name not in self._readiness.joined:
            if (delay := self._delay(node_stats, _is_system_source)) > _LATE_NS:
                yield "StartedLate", f"it began to record {delay / 1e9:.1f}s late"
            elif (delay := self._delay(node_stats, otel.PROFILER_SOURCES.__contains__)) > _LATE_NS:
                yield "StartedLate", f"its profiler began {delay / 1e9:.1f}s late"
        # A node with two machines has rebooted.
        if len(node_stats) > 1 or any(it.link_lost for it in node_stats):
            yield "LinkLost", "its relay was lost, so its data has a gap or ends early"
        elif any(self._silences.get(it.machine, 0) > _NOTICEABLE_CUT for it in node_stats):
            yield "LinkDown", "its relay is cut off, and its data is missing until it is back"
        elif cut := {
            name for it in node_stats for name in it.interrupted if _is_system_source(name)
        }:
            yield "SourceInterrupted", f"the producer of {_listed(cut)} went away"
        if silent := {name for it in node_stats for name in it.unresponsive}:
            yield (
                "Unresponsive",
                f"{_listed(silent)} did not answer at the end; data may be missing",
            )
        if node.packets and any(it.clock_error_ns is None for it in node.machines):
            yield "ClockUnknown", "its clock was never read, so its times are not aligned"
        for cause, loss in node.loss.items():
            if cause != LossCause.OVERWRITTEN:
                advice = f"; {_ADVICE[LossCause(cause)]}" if cause in _ADVICE else ""
                yield "DataLost", f"lost data ({cause}: {loss.count}, {loss.bytes} bytes){advice}"

    def _delay(self, node_stats: list[MachineStats], counts: Callable[[str], bool]) -> int:
        """Return how much of the duration had passed when the first of these sources started."""
        began = self._session.duration_start
        starts = (at for it in node_stats for name, at in it.sources.items() if counts(name))
        return min(starts, default=began) - began

    def _node(self, name: str) -> NodeReport:
        node_stats = self._stats_by_node[name]
        sources = sorted({source for it in node_stats for source in it.sources})
        losses: dict[str, Loss] = {}
        for machine_stats in node_stats:
            for cause, amount in machine_stats.losses.items():
                loss = losses.setdefault(cause.value, Loss(count=0, bytes=0))
                loss.count += amount.count
                loss.bytes += amount.size
        machines = [self._machine(it) for it in node_stats]
        spans = [(min(it.sources.values()), self._end(it)) for it in node_stats if it.sources]
        errors = [it.clock_error_ns for it in machines if it.clock_error_ns is not None]
        notes = {note for it in node_stats for note in it.notes}
        seconds, keep = None, self._readiness.job.keep
        if node_stats and not self._session.config.write_into_file:
            seconds = round(
                min(self._history(node_stats[-1]), keep.seconds if keep else math.inf), 1
            )
        is_full = any(it.lacks_room for it in node_stats) and not (keep and seconds == keep.seconds)
        if is_full and keep:
            keeps = any(it.machine.keeps for it in node_stats)
            room = "the chart's agents.keepSize" if keeps else "bufferSize"
            notes.add(f"its history is shorter than keep asks for; raise {room}")
        return NodeReport(
            name=name,
            recorded=bool(sources) or any(it.delivered.count for it in node_stats),
            packets=sum(it.delivered.count for it in node_stats),
            bytes=sum(it.delivered.size for it in node_stats),
            data_sources=sources,
            machines=machines,
            loss=losses,
            start_time=self._date(min(start for start, _ in spans)) if spans else None,
            end_time=self._date(max(end for _, end in spans)) if spans else None,
            covered_seconds=round(sum(map(self._covered, node_stats)) / 1e9, 3),
            history_seconds=seconds,
            history_full=is_full or None,
            clock_error_ns=max(errors, default=None),
            received_bytes=sum(it.received for it in node_stats),
            link_cuts=sum(it.link_cuts for it in node_stats),
            notes=sorted(notes),
        )

    def _machine(self, machine_stats: MachineStats) -> MachineReport:
        report = MachineReport(id=machine_stats.machine.id)
        alignment = machine_stats.alignment
        if alignment.first:
            report.clock_offset_ns = alignment.first.offset
            report.clock_error_ns = alignment.error(
                0 if self._provisional else self._end(machine_stats)
            )
            report.clock_drift_ns = alignment.drift
            report.clock_corrections = alignment.corrections
        return report

    def _end(self, machine_stats: MachineStats) -> int:
        if machine_stats.machine not in self._silences:
            return machine_stats.ended
        return self._now - int(self._silences[machine_stats.machine] * 1e9)

    def _covered(self, machine_stats: MachineStats) -> int:
        return machine_stats.covered + (
            max(self._end(machine_stats) - machine_stats.since, 0) if machine_stats.running else 0
        )

    def _history(self, machine_stats: MachineStats) -> float:
        end = self._session.metadata.events.get("tracing_disabled", self._now)
        since, machine = machine_stats.whole_since, machine_stats.machine
        is_away = not machine.relay or machine.relay.channel.silence > _NOTICEABLE_CUT
        if machine.keeps and is_away and not self._session.ended.is_set():
            return 0
        if since is None:
            since = min(machine_stats.sources.values(), default=end)
        return max(end - since, 0) / 1e9

    def _date(self, boot_time: int) -> datetime:
        return datetime.fromtimestamp(round((boot_time + self._to_epoch) / 1e9, 3), UTC)


def _listed(names: set[str]) -> str:
    return ", ".join(sorted(names))
