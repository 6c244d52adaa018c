"""One session's history on this node: its producers' messages, compressed, and bounded."""

import time
from collections import deque
from dataclasses import dataclass

from fleettrace_common.ipc import history
from fleettrace_common.ipc.history import Record
from fleettrace_common.wire.history_pb2 import HistoryState

DEFAULT_SIZE = 32 << 20

_BLOCK_OVERHEAD = 200
_BEST_RATIO = 16
"""A block counts as no smaller than this part of its content, which bounds a snapshot's size."""


@dataclass(eq=False, slots=True)
class Block:
    data: bytes
    size: int
    """Before compression."""
    start: float
    end: float

    @property
    def cost(self) -> int:
        return max(len(self.data), self.size // _BEST_RATIO) + _BLOCK_OVERHEAD


@dataclass
class _Frozen:
    notes: bytes
    blocks: deque[Block]
    lost: int = 0


class Room:
    """The memory that all histories share. Frozen ones may hold on to as much again."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.histories: set[History] = set()

    def enforce(self) -> None:
        while sum(it.cost for it in self.histories) > self.size:
            max(self.histories, key=lambda it: it.cost).drop_oldest(for_room=True)
        while sum((costs := {it: it.frozen_cost() for it in self.histories}).values()) > self.size:
            max(costs, key=costs.__getitem__).drop_oldest_frozen()


class History:
    def __init__(self, room: Room, keep: float, clear_period: float) -> None:
        """It reaches back `clear_period` further than `keep`, to where the names were repeated."""
        self.cost = 0
        self._room = room
        self._keep = keep
        self._clear_period = clear_period
        self._blocks: deque[Block] = deque()
        self._open = bytearray()
        self._opened = 0.0
        self._producer = b""
        """Whose records the open block ends with."""
        self._notes: deque[tuple[float, bytes]] = deque(maxlen=history.MOST_NOTES)
        self._frozen: dict[int, _Frozen] = {}
        self._dropped = 0
        self._lacked_room = False
        room.histories.add(self)

    def close(self) -> None:
        self._room.histories.discard(self)

    def add(self, producer: bytes, kind: Record, content: bytes) -> None:
        """`producer` is a serialized HistoryProducer."""
        if not self._open:
            self._opened = time.monotonic()
        if producer != self._producer:
            self._producer = producer
            self._open += history.record(Record.PRODUCER, producer)
        self._open += history.record(kind, content)
        if len(self._open) >= history.BLOCK_SIZE:
            self._seal()

    def add_note(self, note: bytes) -> None:
        if len(note) <= history.LARGEST_NOTE:
            self._notes.append((time.monotonic(), note))

    def expire(self) -> None:
        now = time.monotonic()
        if now - self._opened >= self._clear_period:
            self._seal()
        while self._blocks and self._blocks[0].end < now - self._keep - self._clear_period:
            self.drop_oldest(for_room=False)
        # The newest note from before the oldest data stays.
        while len(self._notes) > 1 and self._notes[1][0] < self._start:
            self._notes.popleft()

    def state(self) -> HistoryState:
        held = time.monotonic() - self._start
        return HistoryState(
            held_ms=round(held * 1000),
            is_full=self._lacked_room and held < self._keep,
            size=sum(it.size for it in self._blocks),
            dropped=self._dropped,
        )

    def freeze(self, number: int) -> None:
        self._seal()
        notes = b"".join(history.record(Record.NOTE, it) for _, it in self._notes)
        if len(self._frozen) < history.MOST_FROZEN:
            self._frozen[number] = _Frozen(history.compressed(notes), self._blocks.copy())

    def read(self, number: int) -> tuple[bytes, int]:
        """Take the next block of a frozen history, and how many bytes were dropped before it."""
        if not (frozen := self._frozen.get(number)):
            return b"", 0
        if notes := frozen.notes:
            frozen.notes = b""
            return notes, 0
        lost, frozen.lost = frozen.lost, 0
        return frozen.blocks.popleft().data if frozen.blocks else b"", lost

    def release(self, number: int) -> None:
        self._frozen.pop(number, None)

    def release_all(self) -> None:
        self._frozen.clear()

    def drop_oldest(self, *, for_room: bool) -> None:
        block = self._blocks.popleft()
        self.cost -= block.cost
        self._dropped += block.size
        self._lacked_room = for_room

    def frozen_cost(self) -> int:
        """The memory of the blocks that only frozen histories still have."""
        frozen = {block for it in self._frozen.values() for block in it.blocks}
        return sum(it.cost for it in frozen.difference(self._blocks)) if frozen else 0

    def drop_oldest_frozen(self) -> None:
        holders = (it for it in self._frozen.values() if it.blocks)
        frozen = min(holders, key=lambda it: it.blocks[0].start)
        frozen.lost += frozen.blocks.popleft().size

    @property
    def _start(self) -> float:
        if self._blocks:
            return self._blocks[0].start
        return self._opened if self._open else time.monotonic()

    def _seal(self) -> None:
        if self._open:
            data, size = history.compressed(self._open), len(self._open)
            self._blocks.append(block := Block(data, size, self._opened, time.monotonic()))
            self._open, self._producer = bytearray(), b""
            self.cost += block.cost
            self._room.enforce()
