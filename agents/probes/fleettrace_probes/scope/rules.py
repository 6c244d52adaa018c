"""Says what the censor does to each field of a kernel event."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

from fleettrace_common.sources import scoping
from fleettrace_probes.ftrace import programs
from fleettrace_probes.ftrace.formats import Format
from fleettrace_probes.ftrace.operations import Kind, Place

_OF_CONNECTIONS = ("sock", "tcp")
_HARMLESS_TEXTS = ("rwbs",)


class Action(enum.IntEnum):
    """_censor.py hard-codes these numbers, so change both together."""

    RENAME = 1
    """Replace a task's name, unless the task keeps its own."""
    BLANK = 2
    REQUIRE_ADDRESS = 3
    """Drop the event unless this is the address of one of the namespace's pods."""


class Rule(NamedTuple):
    action: Action
    offset: int
    size: int
    place: Place = Place.INLINE
    pid_offset: int = 0


def allow(described: Format) -> bool:
    """Whether this kernel's form of the event can be kept to one namespace."""
    has_address = described.event.group not in _OF_CONNECTIONS or "saddr_v6" in described.fields
    return str(described.event) in scoping.EVENTS and has_address


def of(described: Format) -> Iterator[Rule]:
    """Any text that is not known is blanked, since a later kernel may add one."""
    fields = described.fields
    if described.event.group in _OF_CONNECTIONS:
        yield Rule(Action.REQUIRE_ADDRESS, fields["saddr_v6"].offset, 16)
    for name, field in fields.items():
        value = programs.reading(field, symbolize=False)
        if value.kind is not Kind.TEXT or name in _HARMLESS_TEXTS:
            continue
        where = value.offset, value.size, value.place
        if name.endswith("comm"):
            owners = (name.replace("comm", "pid"), "pid", "common_pid")
            yield Rule(
                Action.RENAME, *where, next(fields[it] for it in owners if it in fields).offset
            )
        else:
            yield Rule(Action.BLANK, *where)
