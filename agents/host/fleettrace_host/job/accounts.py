"""From a session's tallies to the truth about each node, and the problems that make it Degraded."""

import time
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

from fleettrace import clocks
from fleettrace.api.status import Problem
from fleettrace.report import Loss, MachineReport, NodeReport
from fleettrace_host.job.gathering import Gathering
from fleettrace_host.machines import HOST_ID
from fleettrace_host.session import Session
from fleettrace_host.tallies import Cause, Tally

_LATE_NS = 2 * 10**9
_NOTICEABLE_CUT = 3.0
_CURES = {
    Cause.KERNEL_FULL: "raise ftraceConfig.bufferSizeKb or lower drainPeriodMs",
    Cause.BUFFER_FULL: "raise bufferSize",
    Cause.SIZE_LIMIT: "raise maxSize",
    Cause.RELAY_FULL: "the host was too slow or cut off; raise the chart's agents.relay.queueMiB",
}


def _is_the_nodes_own(source: str) -> bool:
    """Every node should have these from start to end. Apps come and go as they please."""
    return source.startswith("linux.")


def unreachable(node: str) -> Problem:
    return Problem(node=node, reason="NodeUnreachable", message="its agent never connected")


class Accounts:
    """A view of one moment."""

    def __init__(
        self, gathering: Gathering, session: Session, original: Session, *, glance: bool
    ) -> None:
        """`original` is the session itself, or the one that it is a snapshot of.

        A `glance` is never stored, and gives clocks' errors as they were last measured.
        """
        gathering.look()
        self._gathering = gathering
        self._session = session
        self._glance = glance
        self._now = clocks.now()
        self._to_epoch = time.time_ns() - self._now
        self._silences = {
            it.producer.machine: it.producer.channel.silence for it in original.instances.values()
        }
        """Of the machines that still record."""
        self._tallies: defaultdict[str, list[Tally]] = defaultdict(list)
        for machine, tally in session.tallies.items():
            self._tallies[machine.name].append(tally)
        self.nodes = [self._node(name) for name in gathering.wanted]
        self.recorded = sum(node.recorded for node in self.nodes)

    def problems(self) -> Iterator[Problem]:
        session = self._session
        wanted = {it.config.name for it in session.config.data_sources}
        present = {name for tally in session.tallies.values() for name in tally.sources}
        present |= {instance.source.name for instance in session.instances.values()}
        present = present.union(*self._gathering.offered.values())
        for name in sorted(wanted - present):
            yield Problem(reason="SourceUnavailable", message=f"no node offers {name}")
        for tally in (it for it in session.tallies.values() if it.machine.id == HOST_ID):
            for message in sorted(tally.shortfalls):
                yield Problem(reason="SourceIncomplete", message=message)
            for cause, amount in tally.losses.items():
                if cause != Cause.OVERWRITTEN:
                    yield Problem(
                        reason="DataLost",
                        message=f"the host's own source lost data ({cause}: {amount.count})",
                    )
        for node in self.nodes:
            if not node.recorded and time.monotonic() < self._gathering.joined.get(node.name, 0):
                continue
            if node.name not in self._gathering.offered and not self._tallies[node.name]:
                yield unreachable(node.name)
                continue
            for reason, message in self._troubles(node, present):
                yield Problem(node=node.name, reason=reason, message=message)

    def _troubles(self, node: NodeReport, present: set[str]) -> Iterator[tuple[str, str]]:
        session, tallies = self._session, self._tallies[node.name]
        missing = self._gathering.wanted[node.name] & present - set(node.data_sources)
        if node.recorded:
            missing = set(filter(_is_the_nodes_own, missing))
        settled = time.monotonic() > self._gathering.joined.get(node.name, 0)
        if (
            missing
            and (settled or session.ended.is_set())
            and (session.all_started.is_set() or session.ended.is_set())
        ):
            yield "SourceUnavailable", f"{_listed(missing)} did not start"
        for message in sorted({message for it in tallies for message in it.shortfalls}):
            yield "SourceIncomplete", message
        own = [at for it in tallies for name, at in it.sources.items() if _is_the_nodes_own(name)]
        expected = node.name not in self._gathering.joined
        if own and expected and (delay := min(own) - session.events["tracing_started"]) > _LATE_NS:
            yield "StartedLate", f"it began to record {delay / 1e9:.1f}s late"
        # A node with two machines has rebooted.
        if len(tallies) > 1 or any(it.link_lost for it in tallies):
            yield "LinkLost", "its relay was lost, so its data has a gap or ends early"
        elif any(self._silences.get(it.machine, 0) > _NOTICEABLE_CUT for it in tallies):
            yield "LinkDown", "its relay is cut off, and its data is missing until it is back"
        elif cut := {name for it in tallies for name in it.interrupted if _is_the_nodes_own(name)}:
            yield "SourceInterrupted", f"the producer of {_listed(cut)} went away"
        if silent := {name for it in tallies for name in it.unresponsive}:
            yield (
                "Unresponsive",
                f"{_listed(silent)} did not answer at the end; data may be missing",
            )
        if node.packets and any(it.clock_error_ns is None for it in node.machines):
            yield "ClockUnknown", "its clock was never read, so its times are not aligned"
        for cause, loss in node.loss.items():
            if cause != Cause.OVERWRITTEN:
                cure = f"; {_CURES[Cause(cause)]}" if cause in _CURES else ""
                yield "DataLost", f"lost data ({cause}: {loss.count}, {loss.bytes} bytes){cure}"

    def _node(self, name: str) -> NodeReport:
        tallies = self._tallies[name]
        sources = sorted({source for it in tallies for source in it.sources})
        losses: dict[str, Loss] = {}
        for tally in tallies:
            for cause, amount in tally.losses.items():
                loss = losses.setdefault(cause.value, Loss(count=0, bytes=0))
                loss.count += amount.count
                loss.bytes += amount.size
        machines = [self._machine(it) for it in tallies]
        spans = [(min(it.sources.values()), self._end(it)) for it in tallies if it.sources]
        errors = [it.clock_error_ns for it in machines if it.clock_error_ns is not None]
        return NodeReport(
            name=name,
            recorded=bool(sources),
            packets=sum(it.delivered.count for it in tallies),
            bytes=sum(it.delivered.size for it in tallies),
            data_sources=sources,
            machines=machines,
            loss=losses,
            start_time=self._date(min(start for start, _ in spans)) if spans else None,
            end_time=self._date(max(end for _, end in spans)) if spans else None,
            covered_seconds=round(sum(map(self._covered, tallies)) / 1e9, 3),
            clock_error_ns=max(errors, default=None),
            received_bytes=sum(it.received for it in tallies),
            link_cuts=sum(it.link_cuts for it in tallies),
        )

    def _machine(self, tally: Tally) -> MachineReport:
        report = MachineReport(id=tally.machine.id)
        if alignment := tally.alignment:
            report.clock_offset_ns = alignment.first.offset
            report.clock_error_ns = alignment.error(0 if self._glance else self._end(tally))
            report.clock_drift_ns = alignment.drift
            report.clock_corrections = alignment.steps
        return report

    def _end(self, tally: Tally) -> int:
        if tally.machine not in self._silences:
            return tally.ended
        return self._now - int(self._silences[tally.machine] * 1e9)

    def _covered(self, tally: Tally) -> int:
        return tally.covered + (max(self._end(tally) - tally.since, 0) if tally.running else 0)

    def _date(self, boot_time: int) -> datetime:
        return datetime.fromtimestamp(round((boot_time + self._to_epoch) / 1e9, 3), UTC)


def _listed(names: set[str]) -> str:
    return ", ".join(sorted(names))
