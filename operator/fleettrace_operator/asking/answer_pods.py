"""Runs the pods that make answers: only a few at once, and one for all who ask the same.

A pod's name follows from its answer, so a new operator finds the pods that the last one started.
"""

import asyncio
import copy
import hashlib
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from fleettrace.api import scalars
from fleettrace.api.base import GROUP
from fleettrace.api.questions import Ask, State
from fleettrace.api.status import Artifact
from fleettrace_common.plan.limits import OVER_LIMIT
from fleettrace_common.plan.room import Usage
from fleettrace_common.plan.turns import Turns
from fleettrace_common.results import cures
from fleettrace_common.stores import answers
from fleettrace_common.stores.answers import AnswerJob, Step
from fleettrace_common.stores.folders import Folder, StoreError
from fleettrace_operator import pod_manifests
from fleettrace_operator.asking import kept
from fleettrace_operator.asking.refusal import Refusal
from fleettrace_operator.context import Context
from fleettrace_operator.kube.client import ApiError, Json, Query
from fleettrace_operator.kube.resources import PODS
from fleettrace_operator.state import pods, stored

_PERIOD = 0.3
_MIB = 1 << 20
_USUAL_MEMORY, _MOST_MEMORY = 256 * _MIB, 1024 * _MIB
_DISK_SLACK = 256 * _MIB
_TABLES_GROWTH = 30
"""The tables may take so many times the room of their trace, which is compressed."""
_AT_ONCE = {"gracePeriodSeconds": 1}

Tell = Callable[[State, Step], Awaitable[None]]


@dataclass
class _Run:
    namespace: str
    turn: asyncio.Event = field(default_factory=asyncio.Event)
    task: "asyncio.Task[list[Artifact]]" = field(init=False)
    state: State = State.PENDING
    step: Step | None = None
    askers: int = 0


class AnswerPods:
    def __init__(self, context: Context, abandoned: Callable[[], None]) -> None:
        """`abandoned` is called when `delete_unwanted` may have something to do."""
        self._kube, self._settings, self._cache = context.kube, context.settings, context.cache
        self._abandoned = abandoned
        self._turns = Turns(self._settings.limits, "max_concurrent_answers")
        self._timeout = scalars.seconds(self._settings.timeouts.answer)
        self._runs: dict[str, _Run] = {}

    @property
    def image(self) -> str:
        template = self._settings.answer_pod or self._settings.host_pod
        return str(template["spec"]["containers"][0].get("image", ""))

    async def answer(self, job: AnswerJob, tell: Tell) -> list[Artifact]:
        """Return the answer's files, and `tell` how it goes meanwhile. Raises Refusal."""
        url = Folder(job.store, job.namespace).url(job.folder)
        name = f"answer-{hashlib.sha256(url.encode()).hexdigest()[:20]}"
        if not (run := self._runs.get(name)):
            run = self._runs[name] = _Run(job.namespace)
            run.task = asyncio.create_task(self._run(name, job, run))
            self._give_turns()
        run.askers += 1
        try:
            while not (await asyncio.wait([run.task], timeout=_PERIOD))[0]:
                if run.step:
                    await tell(run.state, run.step)
            return run.task.result()
        finally:
            run.askers -= 1
            if not run.askers:
                del self._runs[name]
                run.task.cancel()
                self._give_turns()
                self._abandoned()

    async def delete_unwanted(self) -> None:
        query = Query(PODS, self._kube.namespace, f"{pods.ROLE_LABEL}={pods.ANSWER}")
        async for it in self._kube.items(query, metadata_only=True):
            if (name := it["metadata"]["name"]) not in self._runs:
                await self._kube.delete(PODS, name, options=_AT_ONCE)

    def _give_turns(self) -> None:
        def holders() -> list[str]:
            return [it.namespace for it in self._runs.values() if it.turn.is_set()]

        waiting = {name: it.namespace for name, it in self._runs.items() if not it.turn.is_set()}
        for name in self._turns.give(holders(), waiting):
            self._runs[name].turn.set()
        for run in (it for it in self._runs.values() if not it.turn.is_set()):
            run.step = Step(message=self._turns.why_waiting(run.namespace, holders()))

    async def _run(self, name: str, job: AnswerJob, run: _Run) -> list[Artifact]:
        try:
            async with asyncio.timeout(self._timeout) as timeout:
                await run.turn.wait()
                timeout.reschedule(asyncio.get_running_loop().time() + self._timeout)
                run.state, run.step = State.RUNNING, Step(message="starting a pod")
                return await self._within_stored_size(name, job, run)
        except TimeoutError:
            limit = f"{self._settings.timeouts.answer} (the chart's timeouts.answer)"
            what = "it had no turn within" if run.state is State.PENDING else "it took more than"
            last = f"; the last step was {run.step.message}" if run.step else ""
            raise Refusal("TimedOut", f"{what} {limit}{last}") from None

    async def _within_stored_size(self, name: str, job: AnswerJob, run: _Run) -> list[Artifact]:
        """An answer's size is known only once it is stored, so one that is too large is deleted."""
        if (usage := await self._usage(job)) and usage.free <= 0:
            raise Refusal(OVER_LIMIT, f"there is no room for an answer, as {usage}")
        files = await self._follow(name, job, run)
        if (usage := await self._usage(job)) and usage.free < 0:
            await Folder(job.store, job.namespace).clear(job.folder)
            size = scalars.show_size(sum(it.size_bytes for it in files))
            raise Refusal(OVER_LIMIT, f"there is no room for an answer of {size}: with it, {usage}")
        return files

    async def _usage(self, job: AnswerJob) -> Usage | None:
        running = (it.job for it in self._cache.live_hosts())
        return await stored.usage(self._settings, job.store, job.namespace, running)

    async def _follow(self, name: str, job: AnswerJob, run: _Run) -> list[Artifact]:
        """A failure of the store or of the API server is shown, and waited out."""
        folder, uid = Folder(job.store, job.namespace), None
        deadline = time.monotonic() + scalars.seconds(self._settings.timeouts.host_start)
        while True:
            try:
                # The pod is read first, since it stores its result before it ends.
                pod = await self._kube.get(PODS, name)
                if files := await kept.files_in(folder, job.folder):
                    return files
                if not uid:
                    uid = await self._start(name, job, pod)
                elif not pod or pod["metadata"]["uid"] != uid:
                    raise Refusal("PodLost", f"its pod {name} was deleted; ask again")
                elif pods.is_running(pods.status_of(pod, pods.HOST_CONTAINER)):
                    text = await folder.get(f"{job.folder}/{answers.PROGRESS}")
                    run.step = Step.model_validate_json(text) if text else Step(message="starting")
                else:
                    run.step = _unless_failed(pod, is_late=time.monotonic() > deadline)
            except (ApiError, StoreError, ValueError) as error:
                run.step = Step(message=f"retrying, since {error}")
            await asyncio.sleep(_PERIOD)

    async def _start(self, name: str, job: AnswerJob, found: Json | None) -> str | None:
        """Return the pod's uid, or None while the pod of an earlier attempt is in the way."""
        if found:
            has_ended = found.get("status", {}).get("phase") in ("Succeeded", "Failed")
            if not (has_ended or "deletionTimestamp" in found["metadata"]):
                return str(found["metadata"]["uid"])
            await self._kube.delete(PODS, name, options=_AT_ONCE)
            return None
        try:
            return str((await self._kube.save(PODS, self._manifest(name, job)))["metadata"]["uid"])
        except ApiError as error:
            if error.refused:
                why = cures.explained("answer", str(error))
                raise Refusal("PodRefused", f"its pod was refused: {why}") from None
            raise

    def _manifest(self, name: str, job: AnswerJob) -> Json:
        if not self._settings.answer_pod:
            raise Refusal("PodRefused", "the operator's settings have no answerPod")
        pod: Json = copy.deepcopy(self._settings.answer_pod) | {"apiVersion": "v1", "kind": "Pod"}
        metadata, spec = pod["metadata"], pod["spec"]
        metadata |= self._settings.pod_metadata(name)
        metadata["labels"] |= {pods.ROLE_LABEL: pods.ANSWER}
        metadata["annotations"] = (metadata.get("annotations") or {}) | {
            pods.JOB_ANNOTATION: job.model_dump_json(),
            f"{GROUP}/trace": f"{job.namespace}/{job.question.trace}",
        }
        spec["activeDeadlineSeconds"] = max(math.ceil(self._timeout), 1)
        pod_manifests.add_store(spec, job.store)
        # The disk has the trace, and what is made of it.
        size = sum(it.size_bytes for it in job.files)
        growth = _TABLES_GROWTH if job.question.ask is Ask.TABLES else 2
        pod_manifests.set_size(spec, "requests", _USUAL_MEMORY, 2 * size)
        pod_manifests.set_size(spec, "limits", _MOST_MEMORY, (1 + growth) * size + _DISK_SLACK)
        return pod


def _unless_failed(pod: Json, *, is_late: bool) -> Step:
    """Say what a pod that does not run waits for. Raises Refusal if it will give no answer."""
    container, status = pods.status_of(pod, pods.HOST_CONTAINER), pod.get("status", {})
    end = container.get("state", {}).get("terminated", {})
    if end.get("exitCode") == answers.REFUSED:
        raise Refusal("Unanswerable", end.get("message", "").strip())
    if end.get("reason") == "OOMKilled":
        most = scalars.show_size(_MOST_MEMORY)
        raise Refusal("OutOfMemory", f"it needs more than the {most} of memory that its pod has")
    if end or status.get("phase") in ("Succeeded", "Failed"):
        why = status.get("message") or pods.crash(container) or "it stored no answer"
        raise Refusal("PodFailed", f"its pod failed: {why}")
    trouble = pods.trouble_of(pod)
    why = cures.explained("answer", ": ".join(trouble)) if trouble else ""
    if is_late or (trouble and trouble.hopeless):
        late = "it took longer than the chart's timeouts.hostStart"
        raise Refusal("PodFailed", f"its pod did not start: {why or late}")
    return Step(message=f"starting a pod: {why}" if why else "starting a pod")
