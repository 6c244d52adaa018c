"""Describes a trigger that has used up its maxCount."""

from fleettrace.api.status import TriggerStatus


def describe(trigger: TriggerStatus) -> str:
    if not trigger.next_time:
        return "it is ignored from now on, as its maxCount is used up; a refill would prevent that"
    what = "repeats are" if trigger.only_repeats else "it is"
    return f"{what} ignored until {trigger.next_time:%Y-%m-%dT%H:%M:%SZ}, to keep to its maxCount"
