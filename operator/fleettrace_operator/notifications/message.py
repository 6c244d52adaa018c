"""The JSON body of a notification. There is no I/O."""

import html
import re
import shlex
from datetime import datetime

from fleettrace.api.base import Model
from fleettrace.api.status import Alert, Analysis, BriefFinding, TriggerStatus, one_line
from fleettrace.report import SessionId
from fleettrace_operator.notifications.snapshots import Snapshot

_BREAK = "\N{ZERO WIDTH SPACE}"


class Message(Model):
    format_version: int = 1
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
    """The first finding, or that nothing was found, or why there is no summary."""
    urls: list[str]
    command: str
    text: str = ""
    """All of it for a chat, in the way that Slack's incoming webhooks take it."""
    mrkdwn: bool = False
    """This tells Slack to show `text` without formatting."""


def compose(
    session: SessionId, snapshot: Snapshot, trigger: TriggerStatus | None, analysis: Analysis
) -> Message:
    opening = ["kubectl", "fleettrace", "open", session.name, "-n", session.namespace]
    message = Message(
        id=snapshot.id,
        session=session,
        snapshot=snapshot.number,
        trigger=snapshot.files[0].trigger,
        time=snapshot.files[0].time,
        cause=one_line(trigger.last_cause) if trigger and trigger.last_cause else None,
        alert=trigger.last_alert if trigger else None,
        findings=analysis.findings,
        finding_count=analysis.finding_count,
        analysis=analysis.message,
        urls=[it.url for it in snapshot.files],
        command=shlex.join([*opening, "--snapshot", str(snapshot.number)]),
    )
    message.text = "\n".join(map(_inert, _lines(message)))
    return message


def _lines(message: Message) -> list[str]:
    session, cause = message.session, f": {message.cause}" if message.cause else ""
    found = [f"{n}. {it.message} {it.advice}" for n, it in enumerate(message.findings, 1)]
    if found and (more := message.finding_count - len(found)):
        found.append(f"... and {more} more")
    return [
        f"fleettrace stored snapshot {message.snapshot} of {session.namespace}/{session.name}.",
        f"Trigger {message.trigger}{cause}",
        *(found or [f"Findings: {message.analysis}"]),
        f"Open it with: {message.command}",
    ]


def _inert(line: str) -> str:
    """Keep a chat from reading a name or an annotation as a mention, a link or code.

    Slack needs &, < and > escaped. Other chats also act on a bare @name and on Markdown.
    """
    escaped = html.escape(line, quote=False).replace("`", "'")
    return re.sub(r"@|\](?=[(\[:])|:(?=//)", rf"\g<0>{_BREAK}", escaped)
