"""Formats a session's state. Results go to standard output, and progress to standard error."""

import json
import sys
from collections.abc import Sequence
from typing import Any

import yaml

from fleettrace.api import scalars
from fleettrace.api.status import Status, now
from fleettrace.report import NodeReport, Report
from fleettrace_common.results import budgets, gaps, histories

_NODES_A_NOTE = 3


def say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Replace control characters, so that text from an app or Event cannot control the terminal."""
    return "".join(it if it.isprintable() or it == "\n" else "?" for it in text)


def emit(data: dict[str, Any], form: str) -> None:
    if form == "json":
        print(json.dumps(data, indent=4))
    else:
        print(yaml.safe_dump(data, sort_keys=False), end="")


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return printable("\n".join(lines))


def nodes(report: Report, most: int | None = None) -> str:
    """Format a table of the nodes. If `most` limits the rows, nodes with problems come first."""
    reasons: dict[str | None, list[str]] = {}
    for problem in report.problems:
        reasons.setdefault(problem.node, []).append(problem.reason)
    listed = sorted(report.nodes, key=lambda it: it.name not in reasons) if most else report.nodes
    rows = [_row(it, reasons.get(it.name, [])) for it in listed[:most]]
    more = f"\n... and {left} more" if (left := len(listed) - len(rows)) else ""
    head = ("NODE", "STATE", "BYTES", "LOST", "CLOCK ERROR", "COVERED", "HISTORY")
    is_ring = any(it.history_seconds is not None for it in listed)
    return table([it[: None if is_ring else -1] for it in (head, *rows)]) + more


def _row(node: NodeReport, reasons: list[str]) -> tuple[str, ...]:
    lost = [f"{it.count} {cause}" for cause, it in node.loss.items() if cause != "overwritten"]
    error = node.clock_error_ns
    return (
        node.name,
        ",".join(dict.fromkeys(reasons)) or ("OK" if node.recorded else "Waiting"),
        scalars.show_size(node.received_bytes),
        ", ".join(lost) or "0",
        "-" if error is None else f"{error / 1e3:.0f}us" if error < 1e6 else f"{error / 1e6:.1f}ms",
        scalars.show_duration(round(node.covered_seconds, 1)),
        scalars.show_duration(node.history_seconds or 0),
    )


def notes(report: Report, spec: dict[str, Any]) -> list[str]:
    """Return a line for each different note, with the first few of the nodes that made it.

    It leaves out the notes that every healthy recording can have, unless the spec asks for that.
    """
    # Too large a share without a pod is a problem too. No finding needs the CPUs' frequency.
    routine: tuple[str, ...] = ("has no pod in the trace",)
    if "cpufreq" not in json.dumps(spec):
        routine += ("this node has no cpufreq counters",)
    noted: dict[str, list[str]] = {}
    for node in report.nodes:
        for note in node.notes:
            if not note.endswith(routine):
                noted.setdefault(note, []).append(node.name)
    lines = [printable(f"Note: {it}") for it in report.notes]
    for note, names in noted.items():
        more = f" and {left} more" if (left := len(names[_NODES_A_NOTE:])) else ""
        lines.append(printable(f"Note: {', '.join(names[:_NODES_A_NOTE])}{more}: {note}"))
    return lines


def headline(status: Status) -> str:
    return f"{status.phase}: {status.message or 'waiting for the operator'}"


def details(status: Status) -> list[str]:
    """Return a line for each host, trigger, gap, snapshot and failed notification."""
    lines = [f"Host {it.number}: {it.phase}, {it.nodes} of the nodes" for it in status.hosts or ()]
    lines += [
        f"Trigger {it.name}: fired {it.fired}, ignored {it.ignored}; last by {it.last_cause}"
        for it in status.triggers or ()
    ]
    lines += [
        f"Trigger {it.name}: {budgets.describe(it)}"
        for it in status.triggers or ()
        if it.ignored_since and not (it.next_time and it.next_time < now())
    ]
    if status.history:
        lines.append(f"History: {histories.describe(status.history)}")
    lines += [
        f"Gap: {gaps.describe(it)}" for it in (status.recorder.gaps if status.recorder else ())
    ]
    failures = [
        f"Notification of snapshot {it.snapshot} to {it.webhook} failed: {it.failure}"
        for it in status.notifications or ()
        if it.failure
    ]
    return lines + snapshots(status) + failures


def snapshots(status: Status) -> list[str]:
    return [
        f"Snapshot {number}: {it[0].trigger} at {it[0].time:%Y-%m-%d %H:%M:%S} UTC, "
        f"{scalars.show_size(sum(file.size_bytes for file in it))}"
        + (f" from {len(it)} of {len(status.hosts)} hosts" if status.hosts else "")
        for number, it in status.numbered_snapshots().items()
        if it[0].time
    ]
