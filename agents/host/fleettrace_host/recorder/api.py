"""The host's control API."""

import asyncio
import lzma
from collections.abc import Awaitable, Callable

from aiohttp import web
from google.protobuf.message import DecodeError

from fleettrace.api.base import Model
from fleettrace_common import control
from fleettrace_common.control.firings import Firing, PodNodes
from fleettrace_common.control.peers import PEER, Start
from fleettrace_common.control.span_routes import RECEIVER
from fleettrace_common.ipc import tls
from fleettrace_common.plan.job import Job
from fleettrace_common.sources.timeline import Batch
from fleettrace_common.wire.spans_pb2 import SpanBatch
from fleettrace_host.recorder.cluster_tracks import ClusterSource
from fleettrace_host.recorder.peers import Peers
from fleettrace_host.recorder.recording import Recording
from fleettrace_host.recorder.triggers import RecordingTriggers

_Handler = Callable[[bytes], Awaitable[Model | None]]


class _SpansTaken(Model):
    ended: bool


def callers(uid: str) -> dict[str, str]:
    """Return the paths that are not for the operator, each with its caller's certificate name."""
    of_peers = dict.fromkeys((control.PEER_CLOCK, control.PEER_TRIGGERS), tls.relay_name(uid, PEER))
    return {control.HOST_SPANS: tls.relay_name(uid, RECEIVER), **of_peers}


def handlers(recording: Recording, uid: str, fetched: asyncio.Event) -> list[web.RouteDef]:
    """Return the API's routes. `fetched` is set once the final result has been asked for."""

    async def progress(_: bytes) -> Model:
        if (current := recording.progress()).phase.finished:
            fetched.set()
        return current

    async def report(_: bytes) -> Model:
        if current := recording.report():
            return current
        raise web.HTTPConflict(text="it does not record")

    async def stop(_: bytes) -> None:
        recording.stopping.set()

    async def widen(body: bytes) -> None:
        recording.widen(Job.unpack(body.decode()))

    def triggers() -> RecordingTriggers:
        if not recording.recorder.triggers:
            raise web.HTTPConflict(text="it does not record")
        return recording.recorder.triggers

    def peers() -> Peers:
        if not recording.peers:
            raise web.HTTPConflict(text="it is the session's only host")
        return recording.peers

    async def fire(body: bytes) -> None:
        if not triggers().is_active:
            raise web.HTTPConflict(text="it no longer records; ask another of the session's hosts")
        triggers().from_operator(Firing.model_validate_json(body))

    async def repeat(body: bytes) -> None:
        triggers().from_peer(Firing.model_validate_json(body))

    async def pod_nodes(body: bytes) -> None:
        recording.recorder.surroundings.take(PodNodes.model_validate_json(body))

    async def start(body: bytes) -> None:
        peers().start(Start.model_validate_json(body))

    async def clock(request: web.Request) -> web.StreamResponse:
        check_session(request)
        return await peers().clock.serve(request)

    async def timeline(body: bytes) -> None:
        batch = Batch.model_validate_json(body)
        if not ClusterSource.running:
            raise web.HTTPConflict(text="the cluster's timeline is not being recorded")
        for source in list(ClusterSource.running):
            await source.take(batch)

    async def spans(body: bytes) -> Model:
        try:
            batch = SpanBatch.FromString(body)
        except DecodeError as error:
            raise ValueError(str(error)) from None
        return _SpansTaken(ended=not (recording.spans and recording.spans.take(batch)))

    def check_session(request: web.Request) -> None:
        """A pod's address can be reused by another session's host."""
        if request.query.get("uid") != uid:
            raise web.HTTPNotFound(text="this host records another session")

    def route(method: str, path: str, handler: _Handler) -> web.RouteDef:
        async def handle(request: web.Request) -> web.Response:
            check_session(request)
            try:
                answer = await handler(await request.read())
            except (ValueError, lzma.LZMAError) as error:
                raise web.HTTPBadRequest(text=str(error)) from None
            return web.json_response(answer.to_json() if answer else {})

        return web.route(method, path, handle)

    return [
        route("GET", control.HOST_PROGRESS, progress),
        route("GET", control.HOST_REPORT, report),
        route("POST", control.HOST_STOP, stop),
        route("PUT", control.HOST_JOB, widen),
        route("POST", control.HOST_TRIGGERS, fire),
        route("POST", control.HOST_POD_NODES, pod_nodes),
        route("POST", control.HOST_TIMELINE, timeline),
        route("POST", control.HOST_SPANS, spans),
        route("POST", control.HOST_START, start),
        route("POST", control.PEER_TRIGGERS, repeat),
        web.get(control.PEER_CLOCK, clock),
    ]
