"""Any records in a history's block give whole packets, or are refused."""

import contextlib
import copy
import itertools

from google.protobuf.message import DecodeError

from fleettrace_common.ipc import history
from fleettrace_common.ipc.framing import ProtocolError
from fleettrace_common.ipc.history import Record, record
from fleettrace_common.timing.clocks import BOOTTIME, REALTIME, Sync
from fleettrace_common.traces import encoding
from fleettrace_common.traces.messages import TraceConfig
from fleettrace_common.wire.history_pb2 import HistoryProducer
from fleettrace_common.wire.producer_pb2 import Commit, Writer
from fleettrace_host.buffer.buffer import Buffer
from fleettrace_host.history.clock_notes import ClockNotes
from fleettrace_host.history.replay import Replay
from fleettrace_host.machines.machine import Machine
from fleettrace_host.machines.stats import MachineStats
from tests.fuzz import mutations
from tests.fuzz.targets.chunks import CHUNKS, PATCH, SEPARATOR

mutate = mutations.of_bytes

_NOTES = ClockNotes(has_peers=True)
_COMMIT = Commit(
    chunks=[{"target_buffer": 1, "data": it} for it in CHUNKS],
    patches=[PATCH],
    losses=[{"cause": Commit.Loss.KERNEL_FULL, "count": 1}],
    flow_ends=[{"timestamp": 5, "name": b"n", "passing": [1]}],
)
_RECORDS = (
    (Record.PRODUCER, HistoryProducer(id=1, pid=2, uid=3, name="p")),
    (Record.WRITER_REGISTERED, Writer(writer_id=1)),
    (Record.COMMIT, _COMMIT),
    (Record.WRITER_UNREGISTERED, Writer(writer_id=1)),
)
_SYNCS = (
    notes.note(Sync({BOOTTIME: it * 10**9}, {BOOTTIME: 9 * it * 10**9, REALTIME: 5}, 1, 1e-5, 1e-6))
    for it, notes in enumerate((ClockNotes(has_peers=True), _NOTES, _NOTES), 2)
)
SEEDS = [
    SEPARATOR.join(
        [*_SYNCS, b"".join(record(kind, it.SerializeToString()) for kind, it in _RECORDS)]
    )
]


def check(data):
    *notes, records = data.split(SEPARATOR)
    buffer = Buffer(1, TraceConfig.BufferConfig(size_kb=4096), False, False, lambda: None)
    stats = MachineStats(Machine(1, "a"))
    replay = Replay(buffer, stats, itertools.count(2).__next__, lacks_start=True)
    with contextlib.suppress(ProtocolError, DecodeError):
        stats.alignment = copy.deepcopy(_NOTES).alignment(notes)
        replay.add(history.compressed(records))
    replay.finish(goes_on=False)
    assert stats.alignment.error(0) >= 0
    for batch in buffer.take(1 << 30, at_least_one=True):
        assert len(encoding.unframe(batch.data)) == batch.packets
