"""Making Pending sessions take turns, under the cluster's and their namespaces' limits."""

from fleettrace.api.status import Phase
from fleettrace_common.plan.limits import Limits
from fleettrace_common.plan.turns import Turns
from fleettrace_operator.state.cache import Cache
from fleettrace_operator.state.session import Session

_ON_THE_NODES = (Phase.STARTING, Phase.RECORDING)


class Concurrency:
    def __init__(self, cache: Cache, limits: Limits) -> None:
        self._cache = cache
        self._limits = limits
        self._turns = Turns(limits, "max_concurrent_sessions")
        self._admitted: set[str] = set()

    def why_queued(self, session: Session) -> str | None:
        """Say what the session waits for. Returns None if it may start, or has started."""
        namespace = session.id.namespace
        if session.status.phase is not Phase.PENDING or not self._limits.allows(namespace):
            return None
        sessions = self._cache.sessions()
        queue = sorted(
            (it for it in sessions if it.status.phase is Phase.PENDING), key=lambda it: it.place
        )
        pending = {
            it.id.uid: it.id.namespace for it in queue if self._limits.allows(it.id.namespace)
        }
        # Until the watch reports its start, a session that was admitted still looks Pending.
        self._admitted &= pending.keys()
        started = [it.id.namespace for it in sessions if it.status.phase in _ON_THE_NODES]

        def holders() -> list[str]:
            return [*started, *(pending[it] for it in self._admitted)]

        waiting = {uid: it for uid, it in pending.items() if uid not in self._admitted}
        self._admitted.update(self._turns.give(holders(), waiting))
        if session.id.uid in self._admitted:
            return None
        return self._turns.why_waiting(namespace, holders())
