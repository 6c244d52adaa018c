"""A sequence of the host's, on its own."""

from collections import Counter

from fleettrace_host._packets import Stamper
from fleettrace_host.machines import Machine
from fleettrace_host.sequences import Sequence
from fleettrace_host.tallies import Tally
from tests.support import traces


class Reader:
    def __init__(self):
        self.tally = Tally(Machine(1, "node"))
        self.runs = []
        self.sequence = Sequence(Stamper(b""), self.tally, Counter(), self.runs.append)

    def add(self, *pieces, complete=True):
        for piece in pieces:
            self.sequence.add(piece, complete)

    @property
    def packets(self):
        return traces.packets(b"".join(run.data for run in self.runs))

    @property
    def numbers(self):
        return [it.for_testing.seq_value for it in self.packets]

    @property
    def losses(self):
        return {cause: amount.count for cause, amount in self.tally.losses.items()}
