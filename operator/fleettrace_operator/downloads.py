"""Handing a session's traces and report to whoever may read the session.

The API server passes requests on without saying whose they are. So a session's status holds a
random key, and showing it proves that the caller could read that status. Every replica serves.
"""

import asyncio
import contextlib
import hmac
import secrets
from collections.abc import Iterator

from aiohttp import web
from aiohttp.typedefs import Handler

from fleettrace import control
from fleettrace.api.base import API_VERSION, PLURAL
from fleettrace.api.scalars import SUBDOMAIN
from fleettrace.api.spec import Spec
from fleettrace.api.status import Download
from fleettrace.control.client import ControlClient, ControlError
from fleettrace.plan import job
from fleettrace.report import SessionId
from fleettrace.stores.folders import Folder, StoreError
from fleettrace_operator import metrics
from fleettrace_operator.kube import ApiError, Kube
from fleettrace_operator.pods import HostPod
from fleettrace_operator.sessions import Session
from fleettrace_operator.settings import Settings

_AT_ONCE = 8
_STALL = 60.0


def grant(session: SessionId, settings: Settings) -> Download:
    service = f"{'http' if settings.token_file else 'https'}:{settings.name}-downloads:downloads"
    proxy = f"/api/v1/namespaces/{settings.namespace}/services/{service}/proxy"
    path = f"{proxy}/v1/sessions/{session.namespace}/{session.name}"
    return Download(path=path, key=secrets.token_urlsafe(24))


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

        base = f"/v1/sessions/{{namespace:{SUBDOMAIN}}}/{{name:{SUBDOMAIN}}}"
        app = web.Application(middlewares=[explain])
        app.router.add_get(f"{base}/report", self._report)
        app.router.add_get(f"{base}/artifacts/{{sha256}}", self._artifact)
        return app

    async def _report(self, request: web.Request) -> web.StreamResponse:
        session, folder = await self._authorize(request)
        if url := session.status.report_url:
            return await self._send(request, folder, url)
        pod = session.status.host_pod and await self._kube.get_pod(session.status.host_pod)
        if not pod or not (address := HostPod.read(pod).reachable_at):
            raise web.HTTPConflict(text="the session has no report, and no host to ask for one")
        return web.Response(body=await self._control.report(address, session.id.uid))

    async def _artifact(self, request: web.Request) -> web.StreamResponse:
        session, folder = await self._authorize(request)
        for artifact in session.status.artifacts:
            if artifact.sha256 == request.match_info["sha256"]:
                return await self._send(request, folder, artifact.url)
        raise web.HTTPNotFound(text="the session has no such artifact")

    async def _authorize(self, request: web.Request) -> tuple[Session, Folder]:
        shown = request.headers.get(control.KEY_HEADER, "").encode(errors="surrogateescape")
        sessions = f"/apis/{API_VERSION}/namespaces/{request.match_info['namespace']}/{PLURAL}"
        if shown and (body := await self._kube.get(sessions, request.match_info["name"])):
            session = Session.read(body)
            granted = session.status.download
            if granted and hmac.compare_digest(shown, granted.key.encode()):
                spec = Spec.parse(body["spec"], "spec")
                return session, Folder(*job.destination(session.id, spec, self._settings))
        raise web.HTTPForbidden(text="there is no such session, or this is not its key")

    async def _send(self, request: web.Request, folder: Folder, url: str) -> web.StreamResponse:
        if (name := url.removeprefix(folder.url(""))) == url:
            raise web.HTTPGone(text=f"the chart's store is no longer where {url} is")
        response = web.StreamResponse(headers={"Content-Type": "application/octet-stream"})
        with self._slot():
            try:
                async with (
                    contextlib.aclosing(folder.read(name)) as pieces,
                    asyncio.timeout(_STALL) as stall,
                ):
                    async for piece in pieces:
                        await response.prepare(request)
                        await response.write(piece)
                        metrics.DOWNLOADED.inc(len(piece))
                        stall.reschedule(asyncio.get_running_loop().time() + _STALL)
            except (StoreError, TimeoutError, ConnectionError) as error:
                # Past the headers, the caller finds the end missing by its checksum.
                if not response.prepared:
                    raise StoreError(f"cannot read {url}: {str(error) or 'timed out'}") from None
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
