"""The requests about host pods: to the API server, and to the hosts themselves."""

import contextlib
import logging
from collections.abc import Callable

from fleettrace.api import status
from fleettrace.api.base import SpecError
from fleettrace.api.status import Phase
from fleettrace.report import Progress
from fleettrace_common.control.client import ControlError
from fleettrace_common.control.firings import Firing
from fleettrace_common.plan.job import Job
from fleettrace_operator.context import Context
from fleettrace_operator.kube.resources import PODS
from fleettrace_operator.session import host_pod
from fleettrace_operator.session.peers.questions import Questions
from fleettrace_operator.session.rooms import Rooms
from fleettrace_operator.state import pods
from fleettrace_operator.state.host import HostPod

log = logging.getLogger(__name__)


class Hosts:
    def __init__(self, context: Context, on_missing: Callable[[HostPod], None]) -> None:
        """`on_missing` is told of a pod that the cache has, but the API server does not."""
        self._kube = context.kube
        self._control = context.control
        self._settings = context.settings
        self._on_missing = on_missing
        self._questions = Questions(context)
        self._rooms = Rooms(context)

    async def create(self, job: Job) -> HostPod:
        """Raises SpecError if the job is too large or has no room, and ApiError for a refusal."""
        job = await self._rooms.confine(job)
        return HostPod.read(await self._kube.save(PODS, host_pod.manifest(job, self._settings)))

    async def with_job(self, host: HostPod, job: Job) -> HostPod:
        """Replace the pod's job, unless the new one is too large for it."""
        with contextlib.suppress(SpecError):
            annotations = {pods.JOB_ANNOTATION: host_pod.packed(job)}
            return HostPod.read(await self._kube.annotate(PODS, host.name, annotations))
        return host

    async def poll(self, host: HostPod, snapshot_requests: int) -> Progress | None:
        """Ask for the host's progress, and give it a newer job or a request that it lacks."""
        if not (address := host.reachable_at):
            return None
        uid, count = host.job.session.uid, snapshot_requests
        try:
            progress = await self._control.progress(address, uid)
            for pod in progress.questions or ():
                self._questions.take(host, pod)
            if progress.revision < host.job.revision:
                await self._control.widen(address, host.job)
            if progress.phase is Phase.RECORDING and progress.snapshot_requests < count:
                name = next(it.name for it in host.job.triggers if it.type == "Manual")
                firing = Firing(name=name, id=str(count), cause="by hand", requests=count)
                await self._control.fire(address, uid, firing)
            return progress
        except ControlError as error:
            log.debug("%s", error)
            if status.now() > host.start_deadline and not await self._kube.get(PODS, host.name):
                self._on_missing(host)
            return None

    async def stop(self, host: HostPod) -> bool:
        """Returns whether the host answered."""
        if address := host.reachable_at:
            with contextlib.suppress(ControlError):
                await self._control.stop(address, host.job.session.uid)
                return True
        return False

    async def delete(self, host: HostPod, *, at_once: bool = False) -> None:
        """Only a deletion `at_once` removes a pod whose node is lost."""
        options = {"gracePeriodSeconds": 0} if at_once else None
        if not await self._kube.delete(PODS, host.name, options=options):
            self._on_missing(host)
