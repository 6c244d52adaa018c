"""Says who was at the other end of a call, from the calls that were recorded there.

A Service rewrites the server's address, so both ends know a connection by its client. Clients'
ports are used again, and so the two ends must also have seen it at the same time.
"""

import sys
from typing import NamedTuple

from fleettrace_analysis.calls.records import Endpoint
from fleettrace_analysis.calls.services import place_of
from fleettrace_analysis.paths import Party

_MOST_ENDS, _MOST_ADDRESSES = 100_000, 100_000
_CLOCK_ERROR = 5_000_000


class End(NamedTuple):
    """One end of a connection, during some of its calls. Times are on the trace's clock."""

    party: Party
    is_server: bool
    client: Endpoint
    server: Endpoint
    first: int
    last: int

    def unique(self) -> tuple[Endpoint, Endpoint]:
        """Return the client and the server, with addresses that no other pod has too."""
        return (
            (sys.intern(place_of(self.client[0], self.party)), self.client[1]),
            (sys.intern(place_of(self.server[0], self.party)), self.server[1]),
        )


class Peers:
    """Where several have been at one end or address, it keeps only what they share, or None."""

    def __init__(self) -> None:
        self._ends: dict[tuple[str, int, bool], tuple[Party | None, int, int]] = {}
        """Who it was and when, by the client's address and port, and whether it is the server."""
        self._at: dict[Endpoint, Party | None] = {}
        """Who served at each address and port and, with port 0, who called from each address."""
        self._reached: dict[Endpoint, Party | None] = {}
        """The workload that answered the calls to each address and port, such as a Service's."""

    def learn(self, it: End) -> None:
        client, server = it.unique()
        key = (*client, it.is_server)
        if key in self._ends or len(self._ends) < _MOST_ENDS:
            party, first, last = self._ends.get(key, (it.party, it.first, it.last))
            self._ends[key] = _shared(party, it.party), min(first, it.first), max(last, it.last)
        _note(self._at, server if it.is_server else (client[0], 0), it.party)

    def of(self, it: End) -> Party | None:
        """Return the other end. It has no pod if only its workload is known."""
        client, server = it.unique()
        if not it.is_server and (found := self._at.get(server)) and found.pod:
            return found
        other, first, last = self._ends.get((*client, not it.is_server), (None, 0, 0))
        if other and max(first - it.last, it.first - last) <= _CLOCK_ERROR:
            if not it.is_server:
                _note(self._reached, server, other._replace(pod=""))
            return other
        if it.is_server:
            # A node's own address also stands for the clients outside the cluster.
            caller = self._at.get((client[0], 0))
            return caller if caller and caller.namespace else None
        return self._at.get(server) or self._reached.get(server)


def _note(known: dict[Endpoint, Party | None], key: Endpoint, party: Party) -> None:
    if key in known or len(known) < _MOST_ADDRESSES:
        known[key] = _shared(known.get(key, party), party)


def _shared(known: Party | None, other: Party) -> Party | None:
    """Return what two parties share: their pod, only their workload, or nothing."""
    if not known or (known.namespace, known.workload) != (other.namespace, other.workload):
        return None
    return known if known.pod in ("", other.pod) else known._replace(pod="")
