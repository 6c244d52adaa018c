"""Any pages of the kernel's ring buffer give well-formed batches of calls."""

from fleettrace_common.wire.calls_pb2 import CallBatch
from fleettrace_probes.calls._files import Files
from fleettrace_probes.calls._turns import Turns
from tests.fuzz import mutations
from tests.probes import test_calls as made_up
from tests.probes.test_calls import ARRIVAL, LOOKUP, PAGE, READ, RETRANSMIT, SEND, STATE, page

mutate = mutations.of_bytes

SEEDS = [
    page(1, ARRIVAL) + page(2, READ) + page(30, SEND) + page(31, RETRANSMIT) + page(40, LOOKUP),
    page(1, STATE, 1, (7, 2)) + page(50, STATE, 1, (2, 1)) + page(51, SEND) + page(99, READ),
    page(1, made_up.USES) + page(2, READ) + page(3, made_up.WRITES) + page(4, made_up.FILE_LOCK),
]


def check(data):
    for files in (None, Files(abs)):
        node = made_up.Node()
        node.turns = Turns(lambda *_: True, files, 20_000_000)
        _check(node, bytearray(data + bytes(-len(data) % PAGE)))


def _check(node, pages):
    for cpu in range(2):
        node.events.add(cpu, pages, len(pages))
    for serialized in node.turns.take(node.events, 1 << 61, True):
        batch = CallBatch.FromString(serialized)
        assert len(batch.rows) % batch.columns == 0
        assert max(batch.rows[CallBatch.REMOTE_ADDRESS :: batch.columns]) < len(batch.addresses)
    assert all(len(address) == 16 for address, _ in node.turns.working())
    assert 0 <= node.events.malformed <= 2 * len(pages)
