"""The kernel's own descriptions of its events and pages. No offset is assumed anywhere."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

_FIELD = re.compile(
    r"field:(?P<type>.*?)\s*(?P<name>\w+)(?:\[(?P<length>[^\]]*)\])?;"
    r"\s*offset:(?P<offset>\d+);\s*size:(?P<size>\d+);\s*signed:(?P<signed>\d)"
)


class EventName(NamedTuple):
    group: str
    name: str

    def __str__(self) -> str:
        return f"{self.group}/{self.name}"


PRINT = EventName("ftrace", "print")


@dataclass(frozen=True)
class Field:
    type: str
    name: str
    length: str | None
    """What stands between an array's brackets."""
    offset: int
    size: int
    signed: bool


@dataclass(frozen=True)
class Format:
    event: EventName
    id: int
    fields: dict[str, Field]


def parse_fields(text: str) -> dict[str, Field]:
    return {
        it["name"]: Field(
            it["type"].strip(),
            it["name"],
            it["length"],
            int(it["offset"]),
            int(it["size"]),
            it["signed"] == "1",
        )
        for it in _FIELD.finditer(text.partition("\nprint fmt:")[0])
    }


def parse_format(event: EventName, text: str) -> Format:
    if not (number := re.search(r"^ID: (\d+)$", text, re.MULTILINE)):
        raise ValueError(f"the format of {event} has no id")
    return Format(event, int(number[1]), parse_fields(text))


def parse_available(text: str) -> set[EventName]:
    return {PRINT, *(EventName(*line.split(":", 1)) for line in text.split() if ":" in line)}


def parse_strings(text: str) -> dict[int, bytes]:
    """printk_formats: the constant strings that events hold only the addresses of."""
    found = re.findall(r'^0x([0-9a-f]+) : "(.*)"$', text, re.MULTILINE)
    return {int(address, 16): string.encode() for address, string in found}


def select(
    wanted: Iterable[str], available: Collection[EventName]
) -> tuple[list[EventName], list[str]]:
    """The events for `group/name`, `name` and `group/*`, and the words that mean none.

    Only names that the kernel has listed come out, so a session's text never becomes a path.
    """
    events: dict[EventName, None] = {}
    unknown = []
    for word in wanted:
        group, _, name = word.rpartition("/")
        matches = [
            it
            for it in available
            if group in ("", it.group) and (name == it.name or (name == "*" and group))
        ]
        events.update(dict.fromkeys(sorted(matches)))
        if not matches:
            unknown.append(word)
    return list(events), unknown
