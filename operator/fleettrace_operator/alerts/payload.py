"""The body of Alertmanager's webhook, and what fleettrace keeps of each alert in it."""

import functools
import hashlib
import json
from dataclasses import replace
from typing import Literal

from pydantic import AwareDatetime, Field

from fleettrace.api.base import Model
from fleettrace.api.status import Alert, one_line
from fleettrace_common.control.firings import Firing
from fleettrace_operator.alerts.subject import Subject

_MOST_LABELS = 24
_LONGEST_LABEL = 128
_SUBJECTS = {
    f"{prefix}{it}"
    for prefix in ("", "exported_")
    for it in ("namespace", "pod", "container", "node", "instance")
}
"""The labels that say what an alert is about. They are the last to be left out."""
_SIGNALS = ("Watchdog", "InfoInhibitor")
_SUMMARIES = ("summary", "description", "message")


class PostedAlert(Model):
    status: Literal["firing", "resolved"]
    labels: dict[str, str]
    annotations: dict[str, str] | None = None
    starts_at: AwareDatetime

    @functools.cached_property
    def fingerprint(self) -> str:
        """As in Prometheus, an alert is identified by its labels."""
        return hashlib.sha256(json.dumps(self.labels, sort_keys=True).encode()).hexdigest()[:16]

    @property
    def name(self) -> str:
        return short(self.labels.get("alertname") or "(unnamed)")

    @property
    def is_signal(self) -> bool:
        """Whether it is one of those that only test or steer Alertmanager, and mean no trouble."""
        return self.name in _SIGNALS

    def firing(self, trigger: str, subject: Subject, *, is_scoped: bool = False) -> Firing:
        alert = self._scoped(subject)._bounded() if is_scoped else self._bounded()
        cause = f"alert {alert.name} about {subject}"
        lasting = replace(subject, pod="")
        return Firing(
            name=trigger,
            id=f"{self.fingerprint} {self.starts_at.timestamp()}",
            cause=one_line(f"{cause}: {alert.summary}" if alert.summary else cause),
            alert=alert,
            pod=one_line(f"{subject.namespace}/{subject.pod}") if subject.pod else None,
            node=subject.node or None,
            subject=one_line(f"{alert.name} {lasting}"),
        )

    def _scoped(self, subject: Subject) -> "PostedAlert":
        """Other labels can name an exporter, and the summary of a node's alert any pod on it."""
        labels = {key: it for key, it in self.labels.items() if key in ("alertname", "severity")}
        about = {"namespace": subject.namespace, "pod": subject.pod, "node": subject.node}
        return PostedAlert(
            status=self.status,
            labels=labels | {key: it for key, it in about.items() if it},
            annotations=self.annotations if subject.namespace else None,
            starts_at=self.starts_at,
        )

    def _bounded(self) -> Alert:
        keys = sorted(self.labels.keys() - {"alertname"}, key=lambda it: (it not in _SUBJECTS, it))
        summary = next(filter(None, map((self.annotations or {}).get, _SUMMARIES)), "")
        return Alert(
            name=self.name,
            start_time=self.starts_at,
            summary=one_line(" ".join(summary.split())) or None,
            labels={short(key): short(self.labels[key]) for key in keys[:_MOST_LABELS]},
            omitted_labels=len(keys[_MOST_LABELS:]) or None,
        )


class Payload(Model):
    """The group's own labels and annotations are not read, since a group can span namespaces."""

    alerts: list[PostedAlert]
    truncated_alerts: int = Field(0, ge=0, lt=1 << 32)
    """How many alerts Alertmanager left out, because of the receiver's max_alerts."""


def short(label: str) -> str:
    return one_line(label)[:_LONGEST_LABEL]
