"""Serving a control API, to callers that have the token."""

import argparse
import contextlib
import hmac
from collections.abc import AsyncIterator, Iterable
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from fleettrace import control
from fleettrace.ipc import sockets


def add_flags(flags: argparse.ArgumentParser, *, required: bool) -> None:
    flags.add_argument(
        "--control", metavar="SOCKET", required=required, help="serve the control API here"
    )
    flags.add_argument(
        "--token-file",
        metavar="FILE",
        type=Path,
        required=required,
        help="the bearer token that callers of the control API must show",
    )


@contextlib.asynccontextmanager
async def serving(
    name: str, token_file: Path, routes: Iterable[web.RouteDef]
) -> AsyncIterator[None]:
    @web.middleware
    async def authorize(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path != control.HEALTH:
            # Read each time, since the Secret behind the file can change.
            token = token_file.read_bytes().strip()
            shown = request.headers.get("Authorization", "").encode(errors="surrogateescape")
            if not token or not hmac.compare_digest(shown, b"Bearer " + token):
                raise web.HTTPUnauthorized(text="the bearer token is missing or wrong")
        return await handler(request)

    async def healthy(_: web.Request) -> web.Response:
        return web.Response(text="ok")

    app = web.Application(middlewares=[authorize], client_max_size=4 << 20)
    app.add_routes([web.get(control.HEALTH, healthy), *routes])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    with sockets.listening(name) as listener:
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            yield
        finally:
            await runner.cleanup()
