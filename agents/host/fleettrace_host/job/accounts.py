"""From a session's tallies to the truth about each node, and the problems that make it Degraded."""

from collections import defaultdict
from collections.abc import Iterator

from fleettrace.api.status import Problem
from fleettrace.report import Loss, MachineReport, NodeReport
from fleettrace_host.job.gathering import Gathering
from fleettrace_host.machines import HOST_ID
from fleettrace_host.readback import Readback
from fleettrace_host.tallies import Cause, Tally

_LATE_NS = 2 * 10**9
_CURES = {
    Cause.KERNEL_FULL: "raise ftraceConfig.bufferSizeKb or lower drainPeriodMs",
    Cause.BUFFER_FULL: "raise bufferSize",
    Cause.SIZE_LIMIT: "raise maxSize",
    Cause.RELAY_FULL: "the host or the network was too slow",
}


def _is_the_nodes_own(source: str) -> bool:
    """Every node should have these from start to end. Apps come and go as they please."""
    return source.startswith("linux.")


def unreachable(node: str) -> Problem:
    return Problem(node=node, reason="NodeUnreachable", message="its agent never connected")


class Accounts:
    """A view of one moment."""

    def __init__(self, gathering: Gathering, readback: Readback) -> None:
        gathering.look()
        self._gathering = gathering
        self._readback = readback
        self._tallies: defaultdict[str, list[Tally]] = defaultdict(list)
        for machine, tally in readback.session.tallies.items():
            self._tallies[machine.name].append(tally)
        self.nodes = [self._node(name) for name in gathering.wanted]
        self.recorded = sum(node.recorded for node in self.nodes)

    def problems(self) -> Iterator[Problem]:
        session = self._readback.session
        wanted = {it.config.name for it in session.config.data_sources}
        present = {name for tally in session.tallies.values() for name in tally.sources}
        present |= {instance.source.name for instance in session.instances.values()}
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
            if node.name not in self._gathering.offered and not self._tallies[node.name]:
                yield unreachable(node.name)
                continue
            for reason, message in self._troubles(node, present):
                yield Problem(node=node.name, reason=reason, message=message)

    def _troubles(self, node: NodeReport, present: set[str]) -> Iterator[tuple[str, str]]:
        session, tallies = self._readback.session, self._tallies[node.name]
        missing = self._gathering.wanted[node.name] & present - set(node.data_sources)
        if node.recorded:
            missing = set(filter(_is_the_nodes_own, missing))
        if missing and (session.all_started.is_set() or session.ended.is_set()):
            yield "SourceUnavailable", f"{_listed(missing)} did not start"
        for message in sorted({message for it in tallies for message in it.shortfalls}):
            yield "SourceIncomplete", message
        own = [at for it in tallies for name, at in it.sources.items() if _is_the_nodes_own(name)]
        if own and (delay := min(own) - session.events["tracing_started"]) > _LATE_NS:
            yield "StartedLate", f"it began to record {delay / 1e9:.1f}s late"
        if any(it.link_lost for it in tallies):
            yield "LinkLost", "its relay disconnected, so its data has a gap or ends early"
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
        return NodeReport(
            name=name,
            recorded=bool(sources),
            packets=sum(it.delivered.count for it in tallies),
            bytes=sum(it.delivered.size for it in tallies),
            data_sources=sources,
            machines=[self._machine(it) for it in tallies],
            loss=losses,
        )

    def _machine(self, tally: Tally) -> MachineReport:
        exchange = self._readback.synced.get(tally.machine)
        return MachineReport(
            id=tally.machine.id,
            clock_offset_ns=exchange.offset() if exchange else None,
            clock_error_ns=exchange.error if exchange else None,
        )


def _listed(names: set[str]) -> str:
    return ", ".join(sorted(names))
