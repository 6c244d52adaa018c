"""Says who was at the other end of a call, from the calls that were recorded there.

A Service rewrites the server's address, so both ends know a connection by its client. Clients'
ports are used again, and so the two ends must also have seen it at the same time.
"""

from dataclasses import dataclass

from fleettrace_analysis.calls.records import MADE, SERVED, UNANSWERED, Call, Endpoint
from fleettrace_analysis.calls.services import place
from fleettrace_analysis.paths import Party
from fleettrace_analysis.tables.clock import Clock

_MOST_ENDS, _MOST_ADDRESSES = 150_000, 150_000
_CLOCK_ERROR = 5_000_000


@dataclass(slots=True)
class _End:
    party: Party | None
    """It is None if several have been at this end."""
    first: int
    last: int


class Peers:
    def __init__(self) -> None:
        self._ends: dict[tuple[str, int, bool], _End] = {}
        """By the client's address and port, and whether it is the server's end."""
        self._at: dict[Endpoint, Party | None] = {}
        """Who served at each address and port, and with port 0, who called from each address."""
        self._reached: dict[Endpoint, Party | None] = {}
        """The workload that answered calls to each address and port, such as a Service's."""

    def learn(self, call: Call, clock: Clock) -> None:
        if call.kind not in (SERVED, MADE, UNANSWERED):
            return
        is_server, party = call.kind != MADE, call.party
        key = (place(call), call.client[1], is_server)
        start, end = call.start + clock.shift, call.end + clock.shift
        if known := self._ends.get(key):
            known.first, known.last = min(known.first, start), max(known.last, end)
            known.party = _common(known.party, party)
        elif len(self._ends) < _MOST_ENDS:
            self._ends[key] = _End(party, start, end)
        _note(self._at, _server(call, call.local) if is_server else (key[0], 0), party)

    def of(self, call: Call, clock: Clock) -> Party | None:
        """Return the peer. It has no pod if only its workload is known."""
        is_server, client = call.kind in (SERVED, UNANSWERED), place(call)
        server = _server(call, call.remote)
        if not is_server and (found := self._at.get(server)):
            return found
        other = self._ends.get((client, call.client[1], not is_server))
        start, end = call.start + clock.shift, call.end + clock.shift
        if other and other.party and max(other.first - end, start - other.last) <= _CLOCK_ERROR:
            if not is_server:
                _note(self._reached, server, other.party._replace(pod=""))
            return other.party
        return self._at.get((client, 0)) if is_server else self._reached.get(server)


def _server(call: Call, endpoint: Endpoint) -> Endpoint:
    """Every pod has loopback addresses of its own."""
    client = place(call)
    return endpoint if client == call.client[0] else (client, endpoint[1])


def _note(known: dict[Endpoint, Party | None], key: Endpoint, party: Party) -> None:
    if key in known or len(known) < _MOST_ADDRESSES:
        known[key] = _common(known.get(key, party), party)


def _common(known: Party | None, other: Party) -> Party | None:
    """Return what two parties share: their pod, only their workload, or nothing."""
    if not known or known == other:
        return known
    if (known.namespace, known.workload) != (other.namespace, other.workload):
        return None
    return known if known.pod in ("", other.pod) else known._replace(pod="")
