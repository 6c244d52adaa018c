"""Chooses the nodes whose histories a snapshot fetches. Only the operator knows a pod's peers."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import NamedTuple

from fleettrace.api.status import TriggerStatus
from fleettrace_common.control.firings import PodNodes
from fleettrace_common.plan.job import Job

_LONGEST_WAIT = 10.0


class Choice(NamedTuple):
    nodes: Sequence[str] = ()
    """The nearest come first."""
    note: str = ""
    """Without one, all the others follow."""

    @property
    def are_all(self) -> bool:
        return not self.note


class Surroundings:
    def __init__(self) -> None:
        self._asked: dict[str, asyncio.Future[list[str]]] = {}

    @property
    def questions(self) -> list[str]:
        return list(self._asked)

    def take(self, answer: PodNodes) -> None:
        if asked := self._asked.pop(answer.pod, None):
            asked.set_result(answer.nodes)

    async def choose(self, job: Job, trigger: TriggerStatus) -> Choice:
        pod, hosts = trigger.last_pod, job.share.count if job.share else 1
        near = [*filter(None, [trigger.last_node])]
        if not job.keep or len(job.nodes) * hosts <= job.keep.few_nodes:
            return Choice(near)
        near += (peers := await self._ask(pod) if pod else [])
        if not near or (hosts == 1 and {*job.nodes, *job.former_nodes}.isdisjoint(near)):
            return Choice()
        if not pod:
            return Choice(near, f"only the history of {trigger.last_node} was fetched")
        # These were found while the session recorded, and so may have been called minutes ago.
        followed = [node for node, selected in (job.pods or {}).items() if not selected]
        note = f"only the histories of the nodes around {pod} were fetched"
        if not peers:
            note += "; it could not be found out whom that pod calls now"
        return Choice(list(dict.fromkeys([*near, *sorted(followed)])), note)

    async def _ask(self, pod: str) -> list[str]:
        asked = self._asked.setdefault(pod, asyncio.get_running_loop().create_future())
        with contextlib.suppress(TimeoutError):
            return await asyncio.wait_for(asyncio.shield(asked), _LONGEST_WAIT)
        self._asked.pop(pod, None)
        return []
