"""What became of an alert, and why."""

import enum
from typing import NamedTuple

from fleettrace_operator.alerts.payload import PostedAlert
from fleettrace_operator.alerts.subject import Subject


class Step(enum.IntEnum):
    """How far an alert got. If it concerns several sessions, the highest value counts."""

    IS_SIGNAL = enum.auto()
    NO_SUBJECT = enum.auto()
    NO_SESSION = enum.auto()
    NO_TRIGGER = enum.auto()
    NOT_SELECTED = enum.auto()
    NOT_RECORDED = enum.auto()
    REPEATED = enum.auto()
    MATCHED = enum.auto()
    POSTPONED = enum.auto()
    """A session that it may concern cannot take it just now."""

    @property
    def result(self) -> str:
        """The word for it in the metrics, and in the answer to Alertmanager."""
        return "unmatched" if self < Step.REPEATED else self.name.lower()


class Outcome(NamedTuple):
    alert: PostedAlert
    subject: Subject
    step: Step
    session: str = ""
    """The session with which it got that far, as NAMESPACE/NAME."""
    trigger: str = ""
