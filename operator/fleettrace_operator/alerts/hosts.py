"""Which of a session's hosts can take an alert, and telling it."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from fleettrace.api.status import Phase, Status
from fleettrace_common.control.client import ControlClient, ControlError
from fleettrace_common.control.firings import Firing
from fleettrace_operator.state.host import HostPod

LISTENING = (Phase.STARTING, Phase.RECORDING)
"""The phases of a session, or of one of its hosts, that records or is about to."""


def addresses(status: Status, pods: Sequence[HostPod], node: str) -> list[str]:
    """The hosts to try, in order, or none if the session does not record the node.

    Every alert goes to the first host, since two hosts that fire at once count it as one firing.
    For an alert about a node, the list ends with that node's own host, which must be recording.
    Raises ControlError while that host, or every host, is starting or being replaced.
    """
    shares = status.hosts or ()
    phases = {it.number: it.phase for it in shares} or {0: status.phase}
    ready = {
        number: (it, address)
        for it in pods
        if phases.get(number := it.job.host_number or 0) is Phase.RECORDING
        and not it.deleting
        and (address := it.reachable_at)
    }
    last = max(ready, default=0)
    if node:
        recording_it = (it.job.host_number or 0 for it in pods if node in it.job.nodes)
        by_name = max((it.number for it in shares if it.first_node <= node), default=0)
        last = next(recording_it, by_name)
        if phases.get(last) not in LISTENING:
            return []
    if last not in ready:
        raise ControlError("its host is starting, or is being replaced")
    if node and node not in ready[last][0].job.nodes:
        return []
    return [ready[it][1] for it in sorted(ready) if it <= last]


class Caller:
    """Fires the alerts of one request. A host that has failed once is not asked again."""

    def __init__(self, control: ControlClient, session_uid: str) -> None:
        self._control = control
        self._uid = session_uid
        self._failures: dict[str, str] = {}

    async def fire(self, hosts: list[str], firing: Firing) -> None:
        """The first host that takes it tells the others. Raises ControlError."""
        send = partial(self._control.fire, session_uid=self._uid, firing=firing)
        # The status lags behind a host that has just stopped, so the node's own is asked first.
        if not firing.node or len(hosts) == 1 or await self._ask(hosts[-1], self._check):
            for host in hosts:
                if await self._ask(host, send):
                    return
        raise ControlError(self._failures[hosts[-1]])

    async def _check(self, host: str) -> None:
        progress = await self._control.progress(host, self._uid)
        if progress.phase is not Phase.RECORDING or progress.end_reason:
            raise ControlError(f"{host} has stopped recording")

    async def _ask(self, host: str, request: Callable[[str], Awaitable[None]]) -> bool:
        if host not in self._failures:
            try:
                await request(host)
            except ControlError as error:
                self._failures[host] = str(error)
        return host not in self._failures
