"""The section that says which triggers fired during the trace, for which alerts and about what."""

import htpy as h

from fleettrace.api.status import Alert
from fleettrace.summary import FiredTrigger, Summary
from fleettrace_cli import units
from fleettrace_cli.page.elements import folded, table
from fleettrace_common.results.findings import about_subject


def listing(summary: Summary) -> h.Element | None:
    if not summary.triggers:
        return None
    said = " ".join(about_subject(summary))
    return h.section("#triggers")[map(_trigger, summary.triggers), h.p[said] if said else None]


def _trigger(trigger: FiredTrigger) -> h.Element:
    moment = units.duration(max(trigger.offset_seconds, 0))
    cause = f": {trigger.cause}" if trigger.cause else "."
    return h.div[
        h.p[h.b[f"Trigger {trigger.name}"], f" fired {moment} into the trace{cause}"],
        _alert(trigger.alert) if trigger.alert else None,
    ]


def _alert(alert: Alert) -> h.Element:
    omitted = alert.omitted_labels
    return folded(
        f"The alert {alert.name}, which began at {alert.start_time.isoformat(' ', 'seconds')}",
        h.p[alert.summary] if alert.summary else None,
        table(("Label", "Value"), alert.labels.items(), numeric=()),
        h.p(".note")[f"It has {units.count(omitted, 'more label')}."] if omitted else None,
    )
