"""The operator's background work for a session that is recording. It ends with the recording."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

from fleettrace.api import status
from fleettrace.api.spec import Spec
from fleettrace.api.status import Phase
from fleettrace_common.plan.job import Job
from fleettrace_common.runtime import waiting
from fleettrace_operator.context import Context
from fleettrace_operator.kube import sessions
from fleettrace_operator.kube.client import ApiError
from fleettrace_operator.kube.resources import EVENTS
from fleettrace_operator.kube.watch import Watch
from fleettrace_operator.session.peers.directory import Directory
from fleettrace_operator.session.while_recording import late_peers
from fleettrace_operator.session.while_recording.k8s_events import K8sEvents
from fleettrace_operator.session.while_recording.k8s_triggers import K8sTriggers
from fleettrace_operator.session.while_recording.late_nodes import LateNodes
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.session import Event, Session
from fleettrace_operator.supervisor import supervise


@dataclass
class RecordingTasks:
    """The parts that react to the cluster. handlers.py connects them to their watches."""

    jobs: list[Job]
    """The job of each of the session's hosts."""
    spec: Spec
    late_nodes: LateNodes
    k8s_events: K8sEvents
    k8s_triggers: K8sTriggers
    watches: list[Watch] = field(default_factory=list)

    @property
    def job(self) -> Job:
        """Any of the jobs, for what they all have in common."""
        return self.jobs[0]

    def fits(self, hosts: list[HostPod]) -> bool:
        """Whether these tasks can serve these hosts. One that has taken over needs new ones."""
        known = {it.host_number: it.takeovers for it in self.jobs}
        return bool(hosts) and all(
            it.job.takeovers == known.get(it.job.host_number, 0) for it in hosts
        )

    def follow(self, hosts: list[HostPod]) -> None:
        """When nodes have joined, what was passed over on them is looked at again."""
        self.k8s_events.follow(hosts)
        self.k8s_triggers.follow(hosts)
        known = {it.host_number: it.nodes for it in self.jobs}
        self.jobs = [it.job for it in hosts]
        if any(it.nodes != known.get(it.host_number) for it in self.jobs):
            for watch in self.watches:
                if watch.query.resource is not EVENTS:
                    watch.relist()


class AllRecordingTasks:
    """Runs one RecordingTasks for each session that needs it."""

    def __init__(
        self, context: Context, watches_of: Callable[[RecordingTasks], Iterable[Watch]]
    ) -> None:
        self._context = context
        self._watches_of = watches_of
        self._running: dict[str, tuple[RecordingTasks, asyncio.Task[None]]] = {}

    async def reconcile(self, uid: str) -> None:
        session = self._context.cache.session(uid)
        # Of several hosts, one that is still taking over would miss what the others are told.
        gaps = session.status.recorder.gaps if session and session.status.recorder else ()
        absent = {it.host for it in gaps if not it.end_time}
        pods = self._context.cache.hosts_of(uid)
        hosts = [it for it in pods if it.reachable_at and it.job.host_number not in absent]
        is_recording = session and session.status.phase is Phase.RECORDING
        if uid in self._running and not (is_recording and self._running[uid][0].fits(hosts)):
            self._running.pop(uid)[1].cancel()
        if not (session and is_recording and hosts):
            return
        if uid in self._running:
            self._running[uid][0].follow(hosts)
        elif body := await sessions.get(self._context.kube, session.id):
            recording = self._make(session, hosts, self._context.settings.spec_of(body))
            self._running[uid] = recording, waiting.spawn(self._run(recording))

    def close(self) -> None:
        for _, task in self._running.values():
            task.cancel()

    def _make(self, session: Session, hosts: list[HostPod], spec: Spec) -> RecordingTasks:
        recording = RecordingTasks(
            [it.job for it in hosts],
            spec,
            LateNodes(self._context, hosts, spec),
            K8sEvents(self._context.control, hosts),
            K8sTriggers(self._context.control, hosts, session.status, keeps=spec.keep is not None),
        )
        recording.watches += self._watches_of(recording)
        return recording

    async def _run(self, recording: RecordingTasks) -> None:
        kube = self._context.kube

        async def report(message: str) -> None:
            with contextlib.suppress(ApiError):
                event = Event("Warning", "OperatorError", message)
                await sessions.post_event(kube, recording.job.session, event, status.now())

        async with asyncio.TaskGroup() as group:

            def start(name: str, work: Callable[[], Awaitable[None]]) -> None:
                group.create_task(supervise(name, work, report))

            start("adding late nodes", recording.late_nodes.run)
            if recording.job.has_timeline:
                start("sending k8s.events", recording.k8s_events.run)
            if recording.job.has_calls and recording.job.pods is not None:
                directory = Directory(kube, recording.job.only_namespace)
                parts = self._context, directory, recording.late_nodes, recording.k8s_events
                follows = bool(recording.spec.target.follow_calls)
                start("the search for peers", partial(late_peers.run, *parts, follows=follows))
            for watch in recording.watches:
                start(f"the watch of {watch.query.resource.name}", partial(watch.run, kube))
