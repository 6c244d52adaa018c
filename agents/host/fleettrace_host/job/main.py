"""Record one planned session and store it. The operator and `fleettrace run` start this.

It exits with 0 whenever it has a result, good or bad. Started again after any other end, it stores
what is in its directory.
"""

import asyncio
import lzma
from pathlib import Path

from aiohttp import web
from pydantic import ValidationError

from fleettrace import control, daemon, waiting
from fleettrace.control import server
from fleettrace.plan.job import Job
from fleettrace.timeline import Batch
from fleettrace_host.buffers import SPARE_MEMORY
from fleettrace_host.job.cluster_tracks import ClusterSource
from fleettrace_host.job.guard import RelayGuard
from fleettrace_host.job.recording import Recording

_LINGERING = 1.2


def main(argv: list[str]) -> int:
    flags = daemon.parser("host", __doc__)
    flags.add_argument("--job", metavar="FILE", type=Path, required=True, help="the packed job")
    flags.add_argument("--relays", metavar="SOCKET", required=True, help="where relays connect")
    flags.add_argument(
        "--directory", metavar="DIR", type=Path, required=True, help="holds the trace until stored"
    )
    flags.add_argument(
        "--result", metavar="FILE", type=Path, required=True, help="gets the last progress"
    )
    server.add_flags(flags, required=True)
    args = flags.parse_args(argv)
    job = Job.unpack(args.job.read_text())

    async def serve(terminating: asyncio.Event) -> None:
        recording = Recording(job, args.directory, terminating)
        fetched = asyncio.Event()
        async with server.serving(args, _api(recording, job.session.uid, fetched)):
            await recording.run(args.relays, RelayGuard(args.tls, job) if args.tls else None)
            args.result.write_bytes(recording.progress().last_words())
            # The kubelet takes a second or two to pass last words on.
            await waiting.any_of(fetched, terminating, timeout=_LINGERING)

    return daemon.run(serve, SPARE_MEMORY)


def _api(recording: Recording, uid: str, fetched: asyncio.Event) -> list[web.RouteDef]:
    def check(request: web.Request) -> None:
        # A pod's address can pass to another session's host.
        if request.query.get("uid") != uid:
            raise web.HTTPNotFound(text="this host records another session")

    async def progress(request: web.Request) -> web.Response:
        check(request)
        if (current := recording.progress()).phase.finished:
            fetched.set()
        return web.json_response(current.to_json())

    async def stop(request: web.Request) -> web.Response:
        check(request)
        recording.stopping.set()
        return web.json_response({})

    async def widen(request: web.Request) -> web.Response:
        check(request)
        try:
            recording.widen(Job.unpack(await request.text()))
        except (ValueError, lzma.LZMAError) as error:
            raise web.HTTPBadRequest(text=f"this is no job: {error}") from None
        return web.json_response({})

    async def tell(request: web.Request) -> web.Response:
        check(request)
        try:
            batch = Batch.model_validate_json(await request.read())
        except ValidationError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        if not ClusterSource.running:
            raise web.HTTPConflict(text="the cluster's timeline is not being recorded")
        for source in list(ClusterSource.running):
            await source.take(batch)
        return web.json_response({})

    return [
        web.post(control.HOST_TIMELINE, tell),
        web.get(control.HOST_PROGRESS, progress),
        web.put(control.HOST_JOB, widen),
        web.post(control.HOST_STOP, stop),
    ]
