"""Tells a host which nodes a pod's calls can lead to, so that a snapshot fetches only those."""

import asyncio
import contextlib
import re

from fleettrace.api.scalars import SUBDOMAIN
from fleettrace_common.control.client import ControlError
from fleettrace_common.control.firings import PodNodes
from fleettrace_common.plan.job import Job
from fleettrace_common.runtime import waiting
from fleettrace_operator.context import Context
from fleettrace_operator.kube.client import ApiError
from fleettrace_operator.kube.resources import PODS
from fleettrace_operator.session.peers.directory import Directory, Pod
from fleettrace_operator.session.peers.search import MOST_HOPS, Search
from fleettrace_operator.state.host import HostPod

_SEARCH_TIME = 5.0
_MOST_AT_ONCE = 64


class Questions:
    """A host asks in each progress until it has the answer, so a failure needs no retry here."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._answering: dict[tuple[str, str], asyncio.Task[None]] = {}

    def take(self, host: HostPod, pod: str) -> None:
        key = host.uid, pod
        if key not in self._answering and len(self._answering) < _MOST_AT_ONCE:
            self._answering[key] = waiting.spawn(self._answer(host, pod))
            self._answering[key].add_done_callback(lambda _: self._answering.pop(key))

    async def _answer(self, host: HostPod, pod: str) -> None:
        with contextlib.suppress(ApiError, ControlError):
            answer = PodNodes(pod=pod, nodes=await self._nodes(host.job, *pod.partition("/")[::2]))
            await self._context.control.answer(
                host.reachable_at or "", host.job.session.uid, answer
            )

    async def _nodes(self, job: Job, namespace: str, name: str) -> list[str]:
        context = self._context
        if not all(re.fullmatch(SUBDOMAIN, it) for it in (namespace, name)):
            return []
        body = await context.kube.get(PODS, name, namespace)
        if not (body and body["spec"].get("nodeName")):
            return []
        pod, search = Pod.read(body), Search(context, Directory(context.kube, job.only_namespace))
        await search.run([pod], MOST_HOPS, _SEARCH_TIME)
        others = [it for it in search.nodes if it != pod.node]
        most = context.settings.limits.of(job.session.namespace).max_followed_nodes
        return [pod.node, *others[:most]]
