"""Fills the table `spans`."""

import json
import math

from google.protobuf.message import DecodeError

from fleettrace_analysis import _spans
from fleettrace_analysis.evidence import SECOND
from fleettrace_analysis.reader import Reader
from fleettrace_analysis.requests import spans
from fleettrace_analysis.survey.processes import text
from fleettrace_analysis.survey.survey import Survey
from fleettrace_analysis.tables.clock import Clock
from fleettrace_analysis.tables.parquet import File
from fleettrace_common.traces.messages import DebugAnnotation, TracePacket

_CHARACTERS_A_ROW = 500


def write(reader: Reader, survey: Survey, clock: Clock, file: File) -> None:
    for block in reader.blocks() if survey.has_spans else ():
        for serialized in _spans.of_traces(block, None):
            try:
                packet = TracePacket.FromString(serialized)
            except DecodeError:
                continue
            trace_id, it = spans.parsed(packet)
            workload = it.pod and survey.kubernetes.workload(it.node, it.namespace, it.pod)
            attributes = _attributes(packet)
            row = (
                *(it.node, it.namespace, it.pod, workload, it.container),
                *(it.service, it.name, it.kind, *clock.columns(it.start), it.length / SECOND),
                *(it.failed, trace_id, it.id, it.parent_id, attributes),
            )
            file.add(row, 1 + len(attributes) // _CHARACTERS_A_ROW)


def _attributes(packet: TracePacket) -> str:
    found = (it for it in packet.track_event.debug_annotations if it.name == "attributes")
    values = {text(entry.name): _value(entry) for it in found for entry in it.dict_entries}
    return json.dumps(values, ensure_ascii=False) if values else "{}"


def _value(it: DebugAnnotation) -> object:
    match it.WhichOneof("value"):
        case "string_value":
            return text(it.string_value)
        case "double_value":
            return it.double_value if math.isfinite(it.double_value) else None
        case "int_value" | "uint_value" | "bool_value" as field:
            return getattr(it, field)
    return [_value(each) for each in it.array_values]
