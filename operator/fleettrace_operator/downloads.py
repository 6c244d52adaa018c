"""Handing the files of a session, or of a question's answer, to whoever may read that resource.

The API server passes requests on without saying whose they are. So the resource's status holds a
random key, and showing it proves that the caller could read that status. Every replica serves.
"""

import asyncio
import contextlib
import hmac
import re
import secrets
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from aiohttp import web
from aiohttp.typedefs import Handler
from kubernetes.aio.dynamic import Resource

from fleettrace.api import scalars, status
from fleettrace.api.questions import Answer
from fleettrace.api.scalars import SUBDOMAIN
from fleettrace.api.spec import Spec
from fleettrace.api.status import Artifact, Download, HostStatus, Problem
from fleettrace.report import Report, SessionId
from fleettrace_common import control
from fleettrace_common.control.client import ControlClient, ControlError
from fleettrace_common.plan import job
from fleettrace_common.results import merged_report
from fleettrace_common.stores import bundled, upkeep
from fleettrace_common.stores.folders import Folder, MissingFileError, StoreError
from fleettrace_operator import metrics
from fleettrace_operator.kube.client import ApiError, Json, Kube
from fleettrace_operator.kube.resources import PODS, QUESTIONS, SESSIONS
from fleettrace_operator.settings import Settings
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.session import Session

_AT_ONCE = 8
_STALL = 60.0


class _Granted(NamedTuple):
    """What a request's key lets it read."""

    artifacts: list[Artifact]
    folder: Folder
    why_missing: Callable[[str], str]


def grant(session: SessionId, settings: Settings) -> Download:
    return _grant(f"sessions/{session.namespace}/{session.name}", settings)


def grant_answer(namespace: str, question: str, settings: Settings) -> Download:
    return _grant(f"questions/{namespace}/{question}", settings)


def _grant(path: str, settings: Settings) -> Download:
    service = f"{'https' if settings.tls else 'http'}:{settings.name}-downloads:downloads"
    proxy = f"/api/v1/namespaces/{settings.namespace}/services/{service}/proxy"
    return Download(path=f"{proxy}/v1/{path}", key=secrets.token_urlsafe(24))


class Downloads:
    def __init__(self, kube: Kube, client: ControlClient, settings: Settings) -> None:
        self._kube = kube
        self._control = client
        self._settings = settings
        self._running = 0

    def application(self) -> web.Application:
        @web.middleware
        async def explain(request: web.Request, handler: Handler) -> web.StreamResponse:
            try:
                return await handler(request)
            except (ApiError, ControlError, StoreError, ValueError) as error:
                raise web.HTTPBadGateway(text=str(error)) from None

        named = f"{{namespace:{SUBDOMAIN}}}/{{name:{SUBDOMAIN}}}"
        artifact = f"/v1/{{kind:sessions|questions}}/{named}/artifacts/{{sha256}}"
        app = web.Application(middlewares=[explain])
        app.router.add_get(f"/v1/sessions/{named}/report", self._report)
        app.router.add_get(f"/v1/sessions/{named}/store", self._usage)
        app.router.add_get(artifact, self._artifact)
        app.router.add_get(f"{artifact}/{{file:report|summary}}", self._beside)
        return app

    async def _report(self, request: web.Request) -> web.StreamResponse:
        session, granted = await self._of_session(request)
        if url := session.status.report_url:
            return await self._send(request, granted, url)
        if hosts := session.status.hosts:
            with self._slot():
                return web.Response(body=await self._merged_report(session, hosts))
        return web.Response(body=await self._ask_host(session, session.status.host_pod))

    async def _ask_host(self, session: Session, pod_name: str | None) -> bytes:
        pod = pod_name and await self._kube.get(PODS, pod_name)
        if not pod or not (address := HostPod.read(pod).reachable_at):
            raise web.HTTPConflict(text="the session has no report, and no host to ask for one")
        return await self._control.report(address, session.id.uid)

    async def _merged_report(self, session: Session, hosts: list[HostStatus]) -> bytes:
        """Merge what those of several hosts say that still answer."""
        reports: dict[int, Report] = {}
        missing: dict[int, Problem] = {}

        async def ask(host: HostStatus) -> None:
            try:
                text = await self._ask_host(session, host.pod)
                reports[host.number] = Report.model_validate_json(text)
            except (web.HTTPConflict, ControlError):
                message = f"it gives no report just now, in the phase {host.phase}"
                silent = Problem(reason="HostUnreachable", message=message)
                missing[host.number] = host.failure or silent

        await asyncio.gather(*map(ask, hosts))
        if not reports:
            raise web.HTTPConflict(text="the session has no report, and no host to ask for one")
        return merged_report.merge(dict(sorted(reports.items())), missing).text()

    async def _artifact(self, request: web.Request) -> web.StreamResponse:
        granted, artifact = await self._find_artifact(request)
        return await self._send(request, granted, artifact.url, artifact.size_bytes)

    async def _beside(self, request: web.Request) -> web.StreamResponse:
        """Send the report or the summary of one trace or snapshot."""
        granted, artifact = await self._find_artifact(request)
        url = f"{artifact.url.rpartition('/')[0]}/{request.match_info['file']}.json"
        if not await granted.folder.exists(_name_in(granted.folder, url)):
            raise web.HTTPNotFound(text=f"there is no {url}")
        return await self._send(request, granted, url)

    async def _usage(self, request: web.Request) -> web.StreamResponse:
        """Say how full the session's store is, which only the bundled store can tell."""
        store = (await self._of_session(request))[1].folder.store
        if not (usage := store.bundled and await upkeep.usage(store)):
            raise web.HTTPNotFound(text="this store does not say how full it is")
        return web.json_response(usage.to_json())

    async def _find_artifact(self, request: web.Request) -> tuple[_Granted, Artifact]:
        if request.match_info["kind"] == "questions":
            granted = await self._of_question(request)
        else:
            _, granted = await self._of_session(request)
        for artifact in granted.artifacts:
            if artifact.sha256 == request.match_info["sha256"]:
                return granted, artifact
        raise web.HTTPNotFound(text="there is no such artifact")

    async def _authorize(self, request: web.Request, resource: Resource, what: str) -> Json:
        shown = request.headers.get(control.KEY_HEADER, "").encode(errors="surrogateescape")
        namespace, name = request.match_info["namespace"], request.match_info["name"]
        if shown and (body := await self._kube.get(resource, name, namespace)):
            key = body.get("status", {}).get("download", {}).get("key", "")
            if hmac.compare_digest(shown, key.encode()):
                return body
        raise web.HTTPForbidden(text=f"there is no such {what}, or this is not its key")

    async def _of_session(self, request: web.Request) -> tuple[Session, _Granted]:
        body = await self._authorize(request, SESSIONS, "session")
        session = Session.read(body)
        folder = self._folder(session, Spec.parse(body["spec"], "spec"))
        why_missing = partial(_why_missing, session, folder.store)
        return session, _Granted(session.status.artifacts, folder, why_missing)

    async def _of_question(self, request: web.Request) -> _Granted:
        """Whatever its status says, a question reaches only the folder of its own namespace."""
        answer = Answer.model_validate(
            (await self._authorize(request, QUESTIONS, "question"))["status"]
        )
        if not (store := answer.trace and self._settings.stores.get(answer.trace.store)):
            raise web.HTTPGone(text="the chart no longer has its store")
        is_foreign = partial(self._settings.is_in_inner_store, store)
        return _Granted(
            [it for it in answer.artifacts or () if not is_foreign(it.url)],
            Folder(store, request.match_info["namespace"]),
            "{} has just expired, or was deleted".format,
        )

    def _folder(self, session: Session, spec: Spec) -> Folder:
        """The bundled store's traces stay there when its name passes to a store of the user's."""
        policy: job.Policy = self._settings
        if any(it.url.startswith(f"{bundled.URL}/") for it in session.status.artifacts):
            if not policy.bundled_store:
                raise web.HTTPGone(
                    text="its traces are in the bundled store, which the chart no longer runs; "
                    "to read them, set the chart's bundledStore.enabled=true"
                )
            policy = job.Policy(stores={spec.storage.store: policy.bundled_store})
        return Folder(*job.destination(session.id, spec, policy))

    async def _send(
        self, request: web.Request, granted: _Granted, url: str, size: int | None = None
    ) -> web.StreamResponse:
        """If the object's size is known, a download can resume with `Range: bytes=OFFSET-`."""
        name = _name_in(granted.folder, url)
        response = web.StreamResponse(headers={"Content-Type": "application/octet-stream"})
        wanted = re.fullmatch(r"bytes=(\d{1,20})-", request.headers.get("Range", ""))
        offset = int(wanted[1]) if wanted and size else 0
        if size and offset:
            if offset >= size:
                raise web.HTTPRequestRangeNotSatisfiable(text=f"{url} has only {size} bytes")
            response.set_status(206)
            response.headers["Content-Range"] = f"bytes {offset}-{size - 1}/{size}"
        with self._slot():
            try:
                async with (
                    contextlib.aclosing(granted.folder.read(name, offset)) as pieces,
                    asyncio.timeout(_STALL) as stall,
                ):
                    async for piece in pieces:
                        await response.prepare(request)
                        await response.write(piece)
                        metrics.DOWNLOADED.inc(len(piece))
                        stall.reschedule(asyncio.get_running_loop().time() + _STALL)
            except MissingFileError:
                raise web.HTTPGone(text=granted.why_missing(url)) from None
            except (StoreError, TimeoutError, ConnectionError) as error:
                if not response.prepared:
                    raise StoreError(f"cannot read {url}: {str(error) or 'timed out'}") from None
                # Past the headers, only a broken connection tells the caller to resume.
                if request.transport:
                    request.transport.abort()
        return response

    @contextlib.contextmanager
    def _slot(self) -> Iterator[None]:
        if self._running >= _AT_ONCE:
            raise web.HTTPTooManyRequests(text=f"{_AT_ONCE} downloads are running; try again")
        self._running += 1
        try:
            yield
        finally:
            self._running -= 1


def _why_missing(session: Session, store: job.Store, url: str) -> str:
    if not store.bundled:
        return f"cannot read {url}: the store no longer has it"
    expiry, now = store.bundled.expiry, status.now()
    if 0 < scalars.seconds(expiry) < (now - (session.status.start_time or now)).total_seconds():
        return f"{url} has expired: in the bundled store, {bundled.describe_expiry(expiry)}"
    expired = "has expired under an earlier bundledStore.expiry"
    return f"{url} was deleted, or {expired}, or its volume was replaced"


def _name_in(folder: Folder, url: str) -> str:
    if (name := url.removeprefix(folder.url(""))) == url or ".." in name.split("/"):
        raise web.HTTPGone(text=f"the chart's store is no longer where {url} is")
    return name
