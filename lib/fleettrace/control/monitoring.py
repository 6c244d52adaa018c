"""What a daemon tells anyone who asks: that it is alive."""

import argparse
import contextlib

from aiohttp import web

from fleettrace.control import server


def add_flag(flags: argparse.ArgumentParser) -> None:
    flags.add_argument("--monitoring", metavar="SOCKET", help="serve /healthz here")


def serving(name: str | None) -> contextlib.AbstractAsyncContextManager[None]:
    async def healthy(_: web.Request) -> web.Response:
        return web.Response(text="ok")

    app = web.Application()
    app.add_routes([web.get("/healthz", healthy)])
    return server.running(app, name) if name else contextlib.nullcontext()
