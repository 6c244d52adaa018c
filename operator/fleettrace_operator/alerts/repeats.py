"""Recognising an alert that a trigger has seen, by the session's status.seenAlerts.

Alertmanager sends a firing alert again with each change of its group, at each repeat_interval, and
sometimes from each of its replicas. The alert's labels and start stay the same, except that the
start moves back when Alertmanager merges the copies from two Prometheus servers.
"""

from collections.abc import Sequence

from fleettrace.api.status import SeenAlert

REMEMBERED = 32
"""How many alerts are remembered for each trigger. Those that began first are forgotten."""


def is_repeat(alert: SeenAlert, seen: Sequence[SeenAlert]) -> bool:
    """An alert that began no later than all that are remembered may be a forgotten one."""
    own = [it for it in seen if it.trigger == alert.trigger]
    newer = [it.fingerprint for it in own if it.start_time >= alert.start_time]
    return alert.fingerprint in newer or len(newer) >= REMEMBERED


def added(alert: SeenAlert, seen: Sequence[SeenAlert]) -> list[SeenAlert]:
    if is_repeat(alert, seen):
        return list(seen)
    own = [it for it in seen if it.trigger == alert.trigger and it.fingerprint != alert.fingerprint]
    newest = sorted([*own, alert], key=lambda it: it.start_time)[-REMEMBERED:]
    return [*(it for it in seen if it.trigger != alert.trigger), *newest]
