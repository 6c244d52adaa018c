"""The bounds on a node's histories."""

import os
import socket
from unittest.mock import Mock

import pytest

from fleettrace_common.ipc import history
from fleettrace_common.ipc.channels import SocketChannel
from fleettrace_common.ipc.framing import ProtocolError
from fleettrace_common.ipc.history import Record
from fleettrace_common.ipc.server import Peer
from fleettrace_common.linux import cgroups
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_relay.history import History, Room
from fleettrace_relay.machine import Machine
from fleettrace_relay.producer_port import Producer

MIB = 1 << 20


def fill(kept, mebibytes, content=os.urandom):
    for _ in range(mebibytes * 16):
        kept.add(b"producer", Record.COMMIT, content(MIB // 16))


def read(kept, number):
    """Returns the bytes of a frozen history's records, and those that it has lost."""
    kept.read(number)
    size = lost = 0
    while (found := kept.read(number)) != (b"", 0):
        records = history.records(found[0]) if found[0] else ()
        size += sum(len(it) + history.HEADER.size for _, it in records)
        lost += found[1]
    return size, lost


def test_the_largest_history_makes_way_and_counts_what_it_drops():
    room = Room(8 * MIB)
    quiet, busy = History(room, 300, 15), History(room, 300, 15)
    fill(quiet, 2)
    fill(busy, 20)
    assert 6 * MIB < quiet.cost + busy.cost <= room.size
    assert [(it.state().is_full, it.state().dropped // MIB) for it in (quiet, busy)] == [
        (False, 0),
        (True, 15),
    ]
    quiet.close()
    fill(busy, 3)
    assert busy.state().size // MIB == 7


def test_data_that_compresses_to_nothing_is_bounded_too():
    fill(kept := History(Room(MIB), 300, 15), 40, bytes)
    assert 14 * MIB < kept.state().size <= 16 * MIB


def test_a_frozen_history_outlasts_its_overwriting_and_several_share_one_bound():
    kept, sizes = History(Room(4 * MIB + 10_000), 300, 15), []
    for number in (1, 2):
        fill(kept, 4)
        kept.freeze(number)
        sizes.append(kept.state().size)
    fill(kept, 3)
    assert kept.frozen_cost() <= 4 * MIB + 10_000
    first, second = read(kept, 1), read(kept, 2)
    assert (sum(first), first[1] // MIB, second) == (sizes[0], 3, (sizes[1], 0))


@pytest.mark.parametrize(
    "block",
    [b"", b"junk", history.compressed(b"abc"), history.compressed(bytes(3 * MIB))],
    ids=["empty", "no zstd", "cut record", "too large"],
)
def test_a_broken_block_is_refused(block):
    with pytest.raises(ProtocolError):
        list(history.records(block))


@pytest.mark.parametrize(("pod", "passed"), [(cgroups.OWN, 1), (None, 1), ("a pod's uid", 0)])
async def test_no_pod_but_the_agents_own_can_name_another_in_a_firing(monkeypatch, pod, passed):
    monkeypatch.setattr(cgroups, "of_process", lambda pid: pod)
    near, far = map(SocketChannel, socket.socketpair())
    producer, forwarder = Producer(Machine.own(), near, Peer(1, 0)), Mock()
    firing = Commit.Firing(target_buffer=producer.new_buffer_id(forwarder), pod="shop/api")
    producer.committed(Commit(firings=[firing]))
    near.close(), far.close()
    assert forwarder.forward.call_count == passed
