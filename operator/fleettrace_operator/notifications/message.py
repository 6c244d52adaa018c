"""What a notification says, which is also its body in the format json. There is no I/O."""

import shlex
from datetime import UTC, datetime
from typing import Literal

from pydantic import Field

from fleettrace.api.base import Model
from fleettrace.api.spec import Trigger
from fleettrace.api.status import Alert, Analysis, BriefFinding, TriggerStatus, one_line
from fleettrace.report import SessionId
from fleettrace_operator.notifications.snapshots import Snapshot


class Ignored(Model):
    since: datetime
    count: int
    next_time: datetime | None
    max_count: int | None
    refill: str | None


class Message(Model):
    """Every kind has all the fields of a snapshot's, for the programs that know no other."""

    format_version: int = 1
    kind: Literal["Snapshot", "TriggerIgnored"] = "Snapshot"
    id: str
    session: SessionId
    snapshot: int
    trigger: str | None
    time: datetime | None
    cause: str | None
    alert: Alert | None
    findings: list[BriefFinding]
    finding_count: int
    analysis: str
    """As in the session's status."""
    urls: list[str]
    command: str
    ignored: Ignored | None = None
    lines: list[str] = Field(exclude=True)
    """All of it for people. Users' own text is in it, so each format must make that inert."""


def compose(
    session: SessionId, snapshot: Snapshot, trigger: TriggerStatus | None, analysis: Analysis
) -> Message:
    name, command = snapshot.files[0].trigger, _opening(session, snapshot)
    cause = one_line(trigger.last_cause) if trigger and trigger.last_cause else None
    found = [f"{n}. {it.message} {it.advice}" for n, it in enumerate(analysis.findings, 1)]
    if found and (more := analysis.finding_count - len(found)):
        found.append(f"... and {more} more")
    if found and analysis.message != analysis.findings[0].message:
        found.insert(0, analysis.message)
    return Message(
        id=snapshot.id,
        session=session,
        snapshot=snapshot.number,
        trigger=name,
        time=snapshot.files[0].time,
        cause=cause,
        alert=trigger.last_alert if trigger else None,
        findings=analysis.findings,
        finding_count=analysis.finding_count,
        analysis=analysis.message,
        urls=[it.url for it in snapshot.files],
        command=command,
        lines=[
            f"Trigger {name}: {cause}" if cause else f"Trigger {name}",
            *(found or [f"Findings: {analysis.message}"]),
            f"fleettrace stored snapshot {snapshot.number} of {session.namespace}/{session.name}.",
            f"Open it with: {command}",
        ],
    )


def compose_ignored(
    id_: str,
    session: SessionId,
    state: TriggerStatus,
    trigger: Trigger | None,
    last: Snapshot | None,
) -> Message:
    """`last` is the trigger's last snapshot. `trigger` is None if the spec cannot be read."""
    assert state.ignored_since
    cause = one_line(state.last_cause) if state.last_cause else None
    command, refill = _opening(session, last), trigger.refill if trigger else None
    budget = f"its maxCount of {trigger.max_count}" if trigger else "its maxCount"
    headline = (
        f"Trigger {state.name} of {session.namespace}/{session.name} is being ignored since "
        f"{_shown(state.ignored_since)}, because {budget} is used up."
    )
    if state.only_repeats:
        headline += " That holds for repeats: its last firing is saved for something new."
    count = "1 firing has" if state.ignored == 1 else f"{state.ignored} firings have"
    until = f"again at {_shown(state.next_time)}" if state.next_time else "no more in this session"
    change = f"a refill shorter than {refill}" if refill else "a refill, such as 30m"
    return Message(
        kind="TriggerIgnored",
        id=id_,
        session=session,
        snapshot=last.number if last else 0,
        trigger=state.name,
        time=state.ignored_since,
        cause=cause,
        alert=state.last_alert,
        findings=[],
        finding_count=0,
        analysis=headline,
        urls=[it.url for it in last.files] if last else [],
        command=command,
        ignored=Ignored(
            since=state.ignored_since,
            count=state.ignored,
            next_time=state.next_time,
            max_count=trigger.max_count if trigger else None,
            refill=refill,
        ),
        lines=[
            headline,
            f"{count} stored no snapshot so far. It can fire {until}.",
            *([f"It last fired for: {cause}"] if cause else []),
            f"To keep more, start the session again with a higher maxCount, or with {change}.",
            *([f"Open its last snapshot with: {command}"] if last else []),
        ],
    )


def _opening(session: SessionId, snapshot: Snapshot | None) -> str:
    which = ["--snapshot", str(snapshot.number)] if snapshot else []
    words = ["kubectl", "fleettrace", "open", session.name, "-n", session.namespace, *which]
    return shlex.join(words)


def _shown(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
