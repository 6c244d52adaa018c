"""From an event's format to the decoder's instructions for it.

An event gets Perfetto's message of the same name, field by field as the descriptor has them, and
otherwise the generic one.
"""

import array
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from fleettrace._sink import varint
from fleettrace.messages import FtraceEvent
from fleettrace_probes.ftrace.formats import PRINT, EventName, Field, Format
from fleettrace_probes.ftrace.operations import Kind, Place

SWITCH = EventName("sched", "sched_switch")
WAKING = EventName("sched", "sched_waking")

_COMPACT_FIELDS = {
    SWITCH: ("next_comm", "next_pid", "next_prio", "prev_state"),
    WAKING: ("comm", "pid", "prio", "target_cpu", "common_flags"),
}
_CHANGING = ("task_newtask", "task_rename", "sched_process_exec")
_GENERIC = FtraceEvent.DESCRIPTOR.fields_by_name["generic"].number
_STRINGS = (Kind.TEXT, Kind.STRING_POINTER, Kind.HEX, Kind.BYTES)
_SIGNED = (Kind.SIGNED, Kind.PID, Kind.CHANGED_PID)
_INTEGER_SIZES = (1, 2, 4, 8)
_VARINT, _DELIMITED = 0, 2


class Operation(NamedTuple):
    kind: Kind
    prefix: bytes = b""
    """Written before the value, if the record has the value."""
    offset: int = 0
    size: int = 0
    place: Place = Place.INLINE


class Programs:
    """The flat tables that the decoder runs on."""

    def __init__(self, formats: Iterable[Format], *, compact: bool, generic: bool) -> None:
        self.starts = array.array("i", [-1]) * (1 << 16)
        """By event id, where its instructions begin in `code`."""
        self.code = array.array("i")
        """Six numbers an instruction: kind, the prefix's start and length, offset, size, place."""
        self.literals = b""
        self.compact = {SWITCH: [-1], WAKING: [-1]}
        """The event's id, and then an offset and a size for each of its compact fields."""
        self.type_offset = 0
        self.pid_offset = 0
        for described in formats:
            self.type_offset = described.fields["common_type"].offset
            self.pid_offset = described.fields["common_pid"].offset
            if not (compact and self._add_compact(described)):
                self._add(described.id, list(_operations(described, generic)))

    def _add_compact(self, described: Format) -> bool:
        names = _COMPACT_FIELDS.get(described.event)
        if names is None or not described.fields.keys() >= set(names):
            return False
        comm, *numbers = fields = [described.fields[name] for name in names]
        if comm.length is None or any(it.size not in _INTEGER_SIZES for it in numbers):
            return False
        self.compact[described.event] = [
            described.id,
            *(n for it in fields for n in (it.offset, it.size)),
        ]
        return True

    def _add(self, event_id: int, operations: list[Operation]) -> None:
        if operations:
            self.starts[event_id] = len(self.code)
            for kind, prefix, *where in [*operations, Operation(Kind.END)]:
                self.code.extend([kind, len(self.literals), len(prefix), *where])
                self.literals += prefix


def _operations(described: Format, generic: bool) -> Iterator[Operation]:
    group, name = described.event
    own = {key: it for key, it in described.fields.items() if not key.startswith("common_")}
    if described.event == PRINT:
        own.pop("ip", None)  # A kernel address, and always the same one.
    if name == "task_rename":
        own.setdefault("pid", described.fields["common_pid"])  # Some kernels leave it out.
    known = FtraceEvent.DESCRIPTOR.fields_by_name
    message = known.get(f"{group}_{name}") or known.get(name)
    if message is not None and message.message_type is not None:
        yield Operation(Kind.OPEN, _tag(message.number, _DELIMITED))
        targets = {it.name.lower(): it for it in message.message_type.fields}
        for key, field in own.items():
            if target := targets.get(key.lower()):
                yield from _typed(field, target, changing=name in _CHANGING)
        yield Operation(Kind.CLOSE)
    elif generic:
        yield Operation(Kind.OPEN, _tag(_GENERIC, _DELIMITED))
        yield Operation(Kind.LITERAL, _string(1, name))
        for key, field in own.items():
            value = _reading(field)
            # GenericFtraceEvent.Field has str_value, int_value and uint_value.
            tag = (
                _tag(3, _DELIMITED)
                if value.kind in _STRINGS
                else _tag(4 if value.kind in _SIGNED else 5, _VARINT)
            )
            yield Operation(Kind.OPEN, _tag(2, _DELIMITED))
            yield Operation(Kind.LITERAL, _string(1, key))
            yield value._replace(prefix=tag)
            yield Operation(Kind.CLOSE)
        yield Operation(Kind.CLOSE)


def _typed(field: Field, target: Any, changing: bool) -> Iterator[Operation]:
    """`target` is the FieldDescriptor of the message's field."""
    value = _reading(field)
    if target.type in (target.TYPE_STRING, target.TYPE_BYTES):
        if value.kind is Kind.HEX and target.type == target.TYPE_BYTES:
            value = value._replace(kind=Kind.BYTES)
        if value.kind in _STRINGS:
            yield value._replace(prefix=_tag(target.number, _DELIMITED))
        return
    tag = _tag(target.number, _VARINT)
    if value.kind is Kind.PID and changing:
        value = value._replace(kind=Kind.CHANGED_PID)
    if value.kind not in _STRINGS:
        yield value._replace(prefix=tag)
    elif value.kind is Kind.HEX and value.place is Place.INLINE:
        # An array is a repeated number, or else one number in bytes, as an IPv4 address is.
        count = (
            int(field.length)
            if target.is_repeated and field.length and field.length.isdigit()
            else 1
        )
        if (size := field.size // max(count, 1)) in _INTEGER_SIZES:
            for index in range(count):
                yield Operation(Kind.UNSIGNED, tag, field.offset + index * size, size)


def _reading(field: Field) -> Operation:
    words = field.type.replace("*", " * ").replace("[]", " ").split()
    is_text = "char" in words and "unsigned" not in words

    def as_(kind: Kind, place: Place = Place.INLINE) -> Operation:
        return Operation(kind, b"", field.offset, field.size, place)

    if located := {"__data_loc": Place.DYNAMIC, "__rel_loc": Place.RELATIVE}.get(
        words[0] if words else ""
    ):
        return as_(Kind.TEXT if is_text else Kind.HEX, located)
    if field.length is not None or field.size not in _INTEGER_SIZES:
        kind = Kind.TEXT if is_text and "*" not in words else Kind.HEX
        return as_(kind, Place.INLINE if field.size else Place.REST)
    if "*" in words:
        return as_(Kind.STRING_POINTER if is_text and words.count("*") == 1 else Kind.POINTER)
    if "dev_t" in words:
        return as_(Kind.DEVICE)
    is_pid = "pid_t" in words or field.name in ("pid", "tgid") or field.name.endswith("_pid")
    if is_pid and field.size == 4:
        return as_(Kind.PID)
    return as_(Kind.SIGNED if field.signed else Kind.UNSIGNED)


def _tag(number: int, wire_type: int) -> bytes:
    return varint(number << 3 | wire_type)


def _string(number: int, text: str) -> bytes:
    return _tag(number, _DELIMITED) + varint(len(text.encode())) + text.encode()
