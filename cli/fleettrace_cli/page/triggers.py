"""The section that says which triggers fired during the trace, and for which alerts."""

import htpy as h

from fleettrace.api.status import Alert
from fleettrace.summary import FiredTrigger, Summary
from fleettrace_cli import units
from fleettrace_cli.page.elements import folded, table


def listing(summary: Summary) -> h.Element | None:
    return h.section("#triggers")[map(_trigger, summary.triggers)] if summary.triggers else None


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
