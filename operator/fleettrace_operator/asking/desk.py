"""Watches TraceQuestions and TraceDeletions, and takes each from Pending to its end.

kopf does not watch them, since it would wait for their CRDs, and sessions must work without those.
Every step can be repeated, so a new operator simply starts each unfinished one again.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial

from kubernetes.aio.dynamic import Resource

from fleettrace.api import scalars, status
from fleettrace.api.base import SpecError
from fleettrace.api.questions import Answer, Ask, Deletion, Outcome, Question, State, StoredTrace
from fleettrace_common.runtime import waiting
from fleettrace_common.stores.answers import AnswerJob, Step
from fleettrace_common.stores.folders import Folder, StoreError
from fleettrace_operator import downloads, metrics
from fleettrace_operator.asking import allowance, deleting, kept
from fleettrace_operator.asking.answer_pods import AnswerPods
from fleettrace_operator.asking.catalog import Catalog
from fleettrace_operator.asking.layout import Trace
from fleettrace_operator.asking.refusal import Refusal
from fleettrace_operator.context import Context
from fleettrace_operator.kube.client import ApiError, Json, Query
from fleettrace_operator.kube.resources import DELETIONS, QUESTIONS
from fleettrace_operator.kube.watch import Watch
from fleettrace_operator.workqueue import Workqueue

log = logging.getLogger(__name__)

_LIFETIME = 2 * 3600
"""For how many seconds a finished one stays. Its key lasts as long."""
_MOST_OPEN = 16
"""How many may be unfinished in one namespace, so that a namespace cannot hold up the others."""
_PAGE = 500
_MOST_WARNINGS = 10
_LONGEST_MESSAGE = 2000
_RETRY = 2.0
_CRD_RETRY = 5.0
_SEARCH_TIME = 150.0
"""Within so many seconds a trace is found. By then a new operator knows which pods are wanted."""


@dataclass
class _Asked:
    """One TraceQuestion or TraceDeletion."""

    resource: Resource
    metadata: Json
    status: Outcome
    task: asyncio.Task[None] = field(init=False)
    answer: str | None = None
    """The folder of the answer that it waits for, or that it lets its asker download."""

    @property
    def namespace(self) -> str:
        return str(self.metadata["namespace"])


class Desk:
    def __init__(self, context: Context) -> None:
        self._kube, self._settings, self._cache = context.kube, context.settings, context.cache
        self._catalog = Catalog(self._settings, self._cache)
        self._tidying = Workqueue(lambda _: self._pods.delete_unwanted(), longest_retry=15)
        self._pods: AnswerPods = AnswerPods(context, partial(self._tidying.add, ""))
        self._asked: dict[str, _Asked] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        for resource in (QUESTIONS, DELETIONS):
            waiting.spawn(self._watch(resource), among=self._tasks)
        self._adoption = asyncio.get_running_loop().call_later(_SEARCH_TIME, self._tidying.add, "")

    def close(self) -> None:
        """The pods run on, for the next operator."""
        self._tidying.close()
        self._adoption.cancel()
        for task in self._tasks:
            task.cancel()

    async def _watch(self, resource: Resource) -> None:
        while True:
            with contextlib.suppress(ApiError):
                if await self._kube.serves(resource):
                    break
            await asyncio.sleep(_CRD_RETRY)
        await Watch(Query(resource), partial(self._take, resource), self._drop).run(self._kube)

    async def _take(self, resource: Resource, body: Json) -> None:
        if (uid := body["metadata"]["uid"]) not in self._asked:
            metadata = {it: body["metadata"][it] for it in ("namespace", "name", "uid")}
            asked = _Asked(resource, metadata, Outcome.model_validate(body.get("status", {})))
            asked.task = waiting.spawn(self._serve(asked, body["spec"]), among=self._tasks)
            self._asked[uid] = asked

    def _drop(self, uid: str) -> None:
        if asked := self._asked.pop(uid, None):
            asked.task.cancel()

    async def _serve(self, asked: _Asked, spec: Json) -> None:
        if not asked.status.phase.finished:
            outcome = await self._outcome(asked, spec)
            outcome.completion_time = status.now()
            metrics.ASKED.labels(asked.resource.kind, outcome.phase).inc()
            await _insist(partial(self._set_status, asked, outcome))
            del outcome  # A list is too large to keep for hours.
        age = status.now() - (asked.status.completion_time or status.now())
        await asyncio.sleep(_LIFETIME - age.total_seconds())
        same = {"preconditions": {"uid": asked.metadata["uid"]}}
        name, namespace = asked.metadata["name"], asked.namespace
        await _insist(partial(self._kube.delete, asked.resource, name, namespace, same))

    async def _outcome(self, asked: _Asked, spec: Json) -> Outcome:
        try:
            self._admit(asked)
            await self._tell(asked, State.RUNNING, Step(message="searching the stores"))
            if asked.resource is DELETIONS:
                return await self._delete(asked, Deletion.parse(spec, "spec"))
            return await self._answer(asked, Question.parse(spec, "spec"))
        except (Refusal, SpecError) as error:
            reason, message = error.reason, str(error)
        except StoreError as error:
            reason, message = "StoreUnavailable", f"the store fails: {error}"
        except Exception as error:
            log.exception("cannot answer %s", asked.metadata)
            metrics.TASK_FAILURES.inc()
            reason, message = "InternalError", f"the operator failed: {error!r}"
        failed = Outcome(phase=State.FAILED, reason=reason, message=message[-_LONGEST_MESSAGE:])
        if asked.resource is DELETIONS:
            return failed
        return Answer(**dict(failed), image=self._pods.image)

    def _admit(self, asked: _Asked) -> None:
        """The first that came go ahead."""
        if all(it is not asked for it in self._unfinished(asked.namespace)[:_MOST_OPEN]):
            message = f"{_MOST_OPEN} questions of this namespace are still open; ask again later"
            raise Refusal("TooManyQuestions", message)

    async def _answer(self, asked: _Asked, question: Question) -> Answer:
        if question.ask is Ask.LIMITS:
            limits = await allowance.of(asked.namespace, self._settings)
            return Answer(phase=State.SUCCEEDED, limits=limits)
        if not question.trace:
            return await self._list(asked.namespace, question)
        trace = await self._catalog.find(asked.namespace, question.trace)
        files = trace.artifacts
        if question.ask is not Ask.FILES:
            folder = self._folder(trace)
            asked.answer = kept.folder_for(trace, question, self._pods.image)
            if not (made := await kept.files_in(folder, asked.answer)):
                in_use = {it.answer for it in self._asked.values()}
                await kept.make_room(folder, trace, question.ask, in_use)
                job = AnswerJob(
                    question=question,
                    store=folder.store,
                    namespace=asked.namespace,
                    files=files,
                    hosts=trace.hosts,
                    folder=asked.answer,
                )
                made = await self._pods.answer(job, partial(self._tell, asked))
            files = made
        return Answer(
            phase=State.SUCCEEDED,
            trace=self._listed(trace),
            artifacts=files,
            download=downloads.grant_answer(
                asked.namespace, asked.metadata["name"], self._settings
            ),
            image=self._pods.image,
        )

    async def _list(self, namespace: str, question: Question) -> Answer:
        traces, warnings = await self._catalog.search(namespace, question.session)
        by_place = {f"{it.time.timestamp():020.6f} {it.id}": it for it in map(self._listed, traces)}
        places = sorted(it for it in by_place if it > (question.after or ""))
        if more := len(warnings[_MOST_WARNINGS:]):
            warnings[_MOST_WARNINGS:] = [f"there are {more:,} more warnings"]
        return Answer(
            phase=State.SUCCEEDED,
            traces=[by_place[it] for it in places[:_PAGE]],
            next=places[_PAGE - 1] if places[_PAGE:] else None,
            warnings=warnings or None,
        )

    async def _delete(self, asked: _Asked, deletion: Deletion) -> Outcome:
        trace = await self._catalog.find(asked.namespace, deletion.trace)
        answers = (it.answer or "" for it in self._unfinished(asked.namespace))
        if any(it.startswith(f"{trace.answers}/") for it in answers):
            raise Refusal("InUse", "a question about it is being answered; try again later")
        await deleting.delete(trace, self._folder(trace), self._cache)
        log.info("deleted %s of the namespace %s", deletion.trace, asked.namespace)
        return Outcome(phase=State.SUCCEEDED, trace=self._listed(trace))

    def _unfinished(self, namespace: str) -> list[_Asked]:
        """They are in the order in which they came."""
        own = (it for it in self._asked.values() if it.namespace == namespace)
        return [it for it in own if not it.status.phase.finished]

    def _folder(self, trace: Trace) -> Folder:
        return Folder(self._settings.stores[trace.store], trace.session.namespace)

    def _listed(self, trace: Trace) -> StoredTrace:
        return trace.listed(session_exists=bool(self._cache.session(trace.session.uid)))

    async def _tell(self, asked: _Asked, phase: State, step: Step) -> None:
        """Progress that cannot be written is not worth a failure."""
        most = 2 * scalars.seconds(self._settings.timeouts.answer) + _SEARCH_TIME
        message = step.message[:_LONGEST_MESSAGE]
        told = Outcome(phase=phase, message=message, timeout_seconds=round(most))
        if asked.resource is QUESTIONS:
            told = Answer(**dict(told), percent=step.percent)
        if told != asked.status:
            with contextlib.suppress(ApiError):
                await self._set_status(asked, told)

    async def _set_status(self, asked: _Asked, new: Outcome) -> None:
        body = await self._kube.get(asked.resource, asked.metadata["name"], asked.namespace)
        if body and body["metadata"]["uid"] == asked.metadata["uid"]:
            body["status"] = new.to_json()
            await self._kube.save(asked.resource.status, body, asked.namespace)
        ended = Outcome(phase=new.phase, completion_time=new.completion_time)
        asked.status = ended if new.phase.finished else new


async def _insist(request: Callable[[], Awaitable[object]]) -> None:
    """Retry until the API server takes it. The task is cancelled if its resource is deleted."""
    while True:
        try:
            await request()
            return
        except ApiError as error:
            log.warning("cannot finish a question: %s", error)
            await asyncio.sleep(_RETRY)
