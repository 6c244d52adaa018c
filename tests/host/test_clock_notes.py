"""Histories that two hosts have measured, whose clocks have nothing in common."""

import random

import pytest

from fleettrace_common.timing.clocks import BOOTTIME, Sync
from fleettrace_common.wire.history_pb2 import ClockNote
from fleettrace_host.history.clock_notes import ClockNotes
from fleettrace_host.machines import trace_clock

SECOND = 10**9
NOISE = 20_000


def clock(start, ppm):
    return lambda time: start * SECOND + time + time * ppm // 10**6


def measured(notes, host, node, seconds, chance):
    rate = (node(SECOND) - node(0)) / (host(SECOND) - host(0)) - 1
    for time in (it * SECOND for it in seconds):
        remote = {BOOTTIME: node(time) + chance.randrange(-NOISE, NOISE)}
        yield notes.note(Sync({BOOTTIME: host(time)}, remote, NOISE, rate, 1e-6))


@pytest.mark.parametrize("second_host", [clock(90_000, 35), clock(500, -20)], ids=["other", "same"])
def test_the_nodes_stay_aligned_before_during_and_after_a_takeover(second_host, monkeypatch):
    monkeypatch.setattr(trace_clock, "snapshot", lambda: {BOOTTIME: second_host(301 * SECOND)})
    first_host, chance = clock(500, -20), random.Random(1)
    first, second = ClockNotes(has_peers=False), ClockNotes(has_peers=False)
    nodes = [clock(7000, 80), clock(30, -60), clock(10**6, 5)]
    alignments = [
        second.alignment(
            [
                *measured(first, first_host, it, range(0, 200, 10), chance),
                *measured(second, second_host, it, range(260, 301, 10), chance),
            ]
        )
        for it in nodes
    ]
    for time in range(0, 300 * SECOND, 7 * SECOND):
        placed = [it.host_time(node(time)) for it, node in zip(alignments, nodes, strict=True)]
        assert max(placed) - min(placed) <= 2 * NOISE
        is_on_this_clock = time >= 260 * SECOND or second_host(0) == first_host(0)
        assert abs(placed[0] - second_host(time)) < (NOISE if is_on_this_clock else SECOND / 50)


@pytest.mark.parametrize(
    "change",
    [{"rate": float("nan")}, {"rate": -1.0}, {"time": -5}, {"time": 1 << 60}, {"reading": {1: 5}}],
)
def test_an_impossible_note_is_left_out(change):
    notes = ClockNotes(has_peers=False)
    note = ClockNote.FromString(
        notes.note(Sync({BOOTTIME: 2 * SECOND}, {BOOTTIME: 2 * SECOND + 4}, 1))
    )
    assert notes.alignment([note.SerializeToString()]).first.offset == 4
    note.MergeFrom(ClockNote(**change))
    assert notes.alignment([note.SerializeToString()]).first is None
