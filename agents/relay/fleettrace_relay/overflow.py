"""Drops chunks when the relay's queue for a host is full, and counts exactly what was dropped.

The producer is never made to wait. A chunk's header tells how many packets begin in it, so they can
be counted without being parsed. The host is told with the next commit that gets through.
"""

from collections import OrderedDict

from fleettrace_common.shm import chunks
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_relay import metrics
from fleettrace_relay.dialer import QUIET_RESERVE, Dialer

_QUIET_SHARE = 1 << 20
_MAX_GAPS = 4096
_MAX_SHORTFALLS = 16
_MAX_SCRAPED = 8192


class Overflow:
    """Decides what one producer may queue for one host, and keeps the counts of what it may not."""

    def __init__(self, dialer: Dialer) -> None:
        self._dialer = dialer
        self._queued = 0
        """Bytes sent since the queue to the host was last short."""
        self._unreported = Commit()
        self._newest_gaps: dict[tuple[int, int], Commit.Gap] = {}
        self._scraped: OrderedDict[bytes, None] = OrderedDict()
        """The ids of complete chunks that were scraped before their commit, and so come twice."""

    def admit(self, size: int) -> bool:
        backlog = self._dialer.backlog
        if backlog < _QUIET_SHARE:
            self._queued = 0
        reserve = QUIET_RESERVE if self._queued < _QUIET_SHARE else 0
        if backlog > self._dialer.queue + reserve:
            return False
        self._queued += size
        return True

    def remember_scraped(self, scraped: Commit) -> None:
        for chunk in scraped.chunks:
            if not chunk.incomplete:
                self._scraped[chunk.data[:6]] = None
                if len(self._scraped) > _MAX_SCRAPED:
                    self._scraped.popitem(last=False)

    def drop(self, commit: Commit, *, last: bool) -> Commit:
        """Count a commit's data as dropped, and return the part that must still be sent.

        An incomplete chunk is not counted, since it will come again, unless this commit is the
        `last`.
        """
        for gap in commit.gaps:
            self._add(gap)
        for chunk in commit.chunks:
            if (last or not chunk.incomplete) and chunk.data[:6] not in self._scraped:
                self._drop_chunk(chunk)
        for end in commit.flow_ends:
            self._count(end.target_buffer, Commit.Loss.FLOW_ENDS, 1, end.ByteSize())
        for loss in commit.losses:
            self._count(loss.target_buffer, loss.cause, loss.count, loss.size)
        room = _MAX_SHORTFALLS - len(self._unreported.shortfalls)
        self._unreported.shortfalls.extend(commit.shortfalls[:room])
        self._unreported.notes.extend(commit.notes[: _MAX_SHORTFALLS - len(self._unreported.notes)])
        # Without its patches, a chunk that did get through would block all that follow it.
        patches = [it for it in commit.patches if not self._is_dropped(it)]
        return Commit(patches=patches, firings=commit.firings[:1])

    def take_report(self) -> Commit | None:
        """Return the drops that the host has not been told of yet, and reset them."""
        if not self._unreported.ListFields():
            return None
        report, self._unreported = self._unreported, Commit()
        self._newest_gaps.clear()
        return report

    def _drop_chunk(self, chunk: Commit.Chunk) -> None:
        data = chunk.data
        metrics.DROPPED.inc(len(data))
        chunk_id, writer_id, word = chunks.HEADER.unpack_from(data.ljust(chunks.HEADER.size, b"\0"))
        begun = (word & chunks.COUNT_MASK) - bool(word & chunks.FIRST_CONTINUES)
        self._add(
            Commit.Gap(
                target_buffer=chunk.target_buffer,
                writer_id=writer_id,
                first_chunk_id=chunk_id,
                chunks=1,
                packets=max(begun, 0),
                size=len(data),
            )
        )

    def _add(self, gap: Commit.Gap) -> None:
        key = (gap.target_buffer, gap.writer_id)
        newest = self._newest_gaps.get(key)
        if newest and _distance(newest, gap.first_chunk_id) == newest.chunks < 1 << 30:
            newest.chunks += min(gap.chunks, 1 << 30)
            newest.packets += gap.packets
            newest.size += gap.size
        elif len(self._unreported.gaps) < _MAX_GAPS:
            self._unreported.gaps.append(gap)
            self._newest_gaps[key] = self._unreported.gaps[-1]
        else:
            self._count(gap.target_buffer, Commit.Loss.RELAY_FULL, gap.packets, gap.size)

    def _is_dropped(self, patches: Commit.Patches) -> bool:
        gap = self._newest_gaps.get((patches.target_buffer, patches.writer_id))
        return gap is not None and _distance(gap, patches.chunk_id) < 1 << 31

    def _count(self, buffer: int, cause: Commit.Loss.Cause, count: int, size: int) -> None:
        known = (
            it for it in self._unreported.losses if (it.target_buffer, it.cause) == (buffer, cause)
        )
        loss = next(known, None) or self._unreported.losses.add(target_buffer=buffer, cause=cause)
        loss.count += count
        loss.size += size


def _distance(gap: Commit.Gap, chunk_id: int) -> int:
    return (chunk_id - gap.first_chunk_id) & chunks.ID_MASK
