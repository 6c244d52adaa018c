"""Compiles each kernel event's format into a list of instructions for the decoder.

An event is encoded as Perfetto's message of the same name, with fields matched by name. If Perfetto
has no such message, it is encoded as a GenericFtraceEvent, which repeats the names of its fields.
In the denser encoding it is instead a message of its own, which each bundle describes once.
"""

import array
import re
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple

from google.protobuf.descriptor_pb2 import DescriptorProto, FieldDescriptorProto

from fleettrace_common.protobuf._sink import varint
from fleettrace_common.traces.messages import FtraceEvent, FtraceEventBundle
from fleettrace_probes.ftrace.formats import PRINT, EventName, Field, Format
from fleettrace_probes.ftrace.operations import Kind, Place

SWITCH = EventName("sched", "sched_switch")
WAKING = EventName("sched", "sched_waking")
RSS_STAT = EventName("kmem", "rss_stat")

_COMPACT_FIELDS = {
    SWITCH: ("next_comm", "next_pid", "next_prio", "prev_state"),
    WAKING: ("comm", "pid", "prio", "target_cpu", "common_flags"),
}
_RSS_FIELDS = {"mm_id": 4, "member": 4, "curr": 4, "size": 8}
_ADDRESS_NAME = re.compile(r"(^|_)(r?ip|addr|address|caller|site|func|ptr|va)(_|$)")
_FUNCTION_CONVERSIONS = ("ps", "pS", "pf", "pF")
_DENSE_NUMBERS = range(1 << 16, 1 << 24)
"""The field numbers of FtraceEvent that Trace Processor takes for self-describing events."""
_MOST_DENSE_FIELDS = 31
_CHANGING = ("task_newtask", "task_rename", "sched_process_exec")
_GENERIC = FtraceEvent.DESCRIPTOR.fields_by_name["generic"].number
_STRINGS = (Kind.TEXT, Kind.STRING_POINTER, Kind.SYMBOL_NAME, Kind.HEX, Kind.BYTES)
_SIGNED = (Kind.SIGNED, Kind.PID, Kind.CHANGED_PID)
_INTEGER_SIZES = (1, 2, 4, 8)
_VARINT, _DELIMITED = 0, 2


class Operation(NamedTuple):
    kind: Kind
    prefix: bytes = b""
    """Bytes to write before the value. They are left out if the record lacks the value."""
    offset: int = 0
    size: int = 0
    place: Place = Place.INLINE


class Programs:
    """The instructions for all enabled events, as flat arrays that the decoder reads."""

    def __init__(
        self,
        formats: Iterable[Format],
        *,
        compact: bool,
        generic: bool,
        dense: bool = False,
        symbolize: bool = False,
        syscalls: Collection[EventName] = (),
        throttle_rss: bool = False,
        print_filter: Callable[[bytes], bool] | None = None,
    ) -> None:
        """The events in `syscalls` are written as raw_syscalls/sys_enter and sys_exit."""
        self.starts = array.array("i", [-1]) * (1 << 16)
        """For each event id, the index in `code` where its instructions begin, or -1."""
        self.code = array.array("i")
        """Each instruction is six numbers: kind, prefix start and length, offset, size, place."""
        self.literals = b""
        self.compact = {SWITCH: [-1], WAKING: [-1]}
        """For each compact event: its id, and then the offset and size of each field."""
        self.type_offset = 0
        self.pid_offset = 0
        self.descriptors: dict[int, bytes] = {}
        """For the id of each event in the denser encoding, the bundle's field that describes it."""
        self.print_filter = print_filter
        self.filtered_print = [-1, 0]
        """If markers are filtered: their event's id, and the offset of their text."""
        self.throttled_rss = [-1, 0, 0, 0, 0]
        """If rss_stat is throttled: its id, and the offsets of mm_id, member, curr and size."""
        self._symbolize = symbolize
        self._dense_numbers: set[int] = set()
        for described in formats:
            self.type_offset = described.fields["common_type"].offset
            self.pid_offset = described.fields["common_pid"].offset
            if compact and self._add_compact(described):
                continue
            if described.event in syscalls:
                self._add(described.id, _syscall(described))
            elif not is_generic(described.event):
                self._add(described.id, _known(described, symbolize))
            elif generic and dense and len(_own_fields(described)) <= _MOST_DENSE_FIELDS:
                self._add(described.id, self._dense(described))
            elif generic:
                self._add(described.id, _generic(described, symbolize))
            if described.event == PRINT and print_filter:
                self.filtered_print = [described.id, described.fields["buf"].offset]
            if described.event == RSS_STAT and throttle_rss:
                self._throttle(described)

    def _throttle(self, described: Format) -> None:
        fields = described.fields
        if all(name in fields and fields[name].size == it for name, it in _RSS_FIELDS.items()):
            self.throttled_rss = [described.id, *(fields[name].offset for name in _RSS_FIELDS)]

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

    def _add(self, event_id: int, operations: Iterable[Operation]) -> None:
        self.starts[event_id] = len(self.code)
        for kind, prefix, *where in [*operations, Operation(Kind.END)]:
            self.code.extend([kind, len(self.literals), len(prefix), *where])
            self.literals += prefix

    def _dense(self, described: Format) -> list[Operation]:
        message = DescriptorProto(name=described.event.name)
        values = []
        for number, (key, field) in enumerate(_own_fields(described).items(), 1):
            value = _generic_reading(field, self._symbolize)
            kind, wire_type = FieldDescriptorProto.TYPE_UINT64, _VARINT
            if value.kind in _STRINGS:
                kind, wire_type = FieldDescriptorProto.TYPE_STRING, _DELIMITED
            elif value.kind in _SIGNED:
                kind = FieldDescriptorProto.TYPE_INT64
            message.field.add(name=key, number=number, type=kind)
            values.append(value._replace(prefix=_tag(number, wire_type)))
        # Trace Processor keeps the first description of each number. The number therefore comes
        # from the description, so that other sources and other kernels in the trace agree on it.
        description = message.SerializeToString()
        index = zlib.crc32(description)
        while (number := _DENSE_NUMBERS[index % len(_DENSE_NUMBERS)]) in self._dense_numbers:
            index += 1
        self._dense_numbers.add(number)
        bundle = FtraceEventBundle()
        bundle.generic_event_descriptors.add(
            field_id=number, group_name=described.event.group, event_descriptor=description
        )
        self.descriptors[described.id] = bundle.SerializeToString()
        return [Operation(Kind.OPEN, _tag(number, _DELIMITED)), *values, Operation(Kind.CLOSE)]


def is_generic(event: EventName) -> bool:
    """Whether Perfetto's format has no message type for this event."""
    return _message(event) is None


def names_functions(described: Format) -> bool:
    """Whether the event has a field that holds the address of a kernel function."""
    return any(reading(it, True).kind is Kind.SYMBOL_ID for it in _own_fields(described).values())


def _message(event: EventName) -> Any:
    """Return the FieldDescriptor of the event's message in FtraceEvent, or None."""
    known = FtraceEvent.DESCRIPTOR.fields_by_name
    message = known.get(f"{event.group}_{event.name}") or known.get(event.name)
    return message if message is not None and message.message_type is not None else None


def _own_fields(described: Format) -> dict[str, Field]:
    own = {key: it for key, it in described.fields.items() if not key.startswith("common_")}
    if described.event == PRINT:
        own.pop("ip", None)  # A kernel address, and always the same one.
    if described.event.name == "task_rename":
        own.setdefault("pid", described.fields["common_pid"])  # Some kernels leave it out.
    return own


def _known(described: Format, symbolize: bool) -> Iterator[Operation]:
    message = _message(described.event)
    yield Operation(Kind.OPEN, _tag(message.number, _DELIMITED))
    targets = {it.name.lower(): it for it in message.message_type.fields}
    for key, field in _own_fields(described).items():
        if target := targets.get(key.lower()):
            yield from _typed(field, target, described.event.name in _CHANGING, symbolize)
    yield Operation(Kind.CLOSE)


def _generic(described: Format, symbolize: bool) -> Iterator[Operation]:
    yield Operation(Kind.OPEN, _tag(_GENERIC, _DELIMITED))
    yield Operation(Kind.LITERAL, _string(1, described.event.name))
    for key, field in _own_fields(described).items():
        value = _generic_reading(field, symbolize)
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


def _syscall(described: Format) -> Iterator[Operation]:
    """Write one system call's own event as sys_enter or sys_exit: an id, and then the values."""
    entering = described.event.name.startswith("sys_enter_")
    message = FtraceEvent.DESCRIPTOR.fields_by_name["sys_enter" if entering else "sys_exit"]
    number, *values = _own_fields(described).values()
    yield Operation(Kind.OPEN, _tag(message.number, _DELIMITED))
    yield Operation(Kind.SIGNED, _tag(1, _VARINT), number.offset, number.size)
    for it in values:
        if it.size in _INTEGER_SIZES and not it.type.startswith("__data_loc"):
            kind = Kind.UNSIGNED if entering else Kind.SIGNED
            yield Operation(kind, _tag(2, _VARINT), it.offset, it.size)
    yield Operation(Kind.CLOSE)


def _typed(field: Field, target: Any, changing: bool, symbolize: bool) -> Iterator[Operation]:
    """Yield the instructions that write `field` into `target`, a protobuf FieldDescriptor."""
    value = reading(field, symbolize)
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
        # An array becomes a repeated number, or else a single number, as an IPv4 address does.
        count = (
            int(field.length)
            if target.is_repeated and field.length and field.length.isdigit()
            else 1
        )
        if (size := field.size // max(count, 1)) in _INTEGER_SIZES:
            for index in range(count):
                yield Operation(Kind.UNSIGNED, tag, field.offset + index * size, size)


def _generic_reading(field: Field, symbolize: bool) -> Operation:
    """Trace Processor looks up no interned name for a generic event, so it gets the name itself."""
    value = reading(field, symbolize)
    return value._replace(kind=Kind.SYMBOL_NAME) if value.kind is Kind.SYMBOL_ID else value


def reading(field: Field, symbolize: bool) -> Operation:
    """Return the instruction that reads a field, without a prefix."""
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
    # The kernel also prints a page fault's address as a function's, but it is that of the data.
    if symbolize and field.conversion in _FUNCTION_CONVERSIONS and field.name != "address":
        return as_(Kind.SYMBOL_ID)
    if "*" in words:
        return as_(Kind.STRING_POINTER if is_text and words.count("*") == 1 else Kind.POINTER)
    if field.size == 8 and (field.conversion.startswith("p") or _ADDRESS_NAME.search(field.name)):
        return as_(Kind.ADDRESS)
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
