"""A sequence of the host's, on its own."""

from collections import Counter

from fleettrace.wire.producer_pb2 import Commit
from fleettrace_host.machines import Machine
from fleettrace_host.runs import Origin, Output
from fleettrace_host.sequences import Sequence
from fleettrace_host.tallies import Tally
from tests.support import traces


class Reader:
    def __init__(self, trusted=b"", clock=b""):
        self.tally = Tally(Machine(1, "node"))
        self._runs, self._begun = [], False
        self.sequence = Sequence(
            Output(Origin(self.tally), Counter(), self._runs.append), trusted, clock
        )

    def add(self, *pieces, complete=True):
        """As an intake does: straight from the Commit if it can be."""
        for piece in pieces:
            commit = Commit(chunks=[{"data": piece, "incomplete": not complete}])
            if not (self._begun and self.sequence.take(commit.SerializeToString(), 0)):
                self.sequence.add(piece, complete)
            self._begun = True

    @property
    def runs(self):
        self.sequence.drain()
        return self._runs

    @property
    def packets(self):
        return traces.packets(b"".join(run.data for run in self.runs))

    @property
    def numbers(self):
        return [it.for_testing.seq_value for it in self.packets]

    @property
    def losses(self):
        return {cause: amount.count for cause, amount in self.tally.losses.items()}
