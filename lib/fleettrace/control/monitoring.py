"""What a daemon tells anyone who asks: that it is alive, and its metrics."""

import argparse
import contextlib

import prometheus_client
from aiohttp import web

from fleettrace.control import server


def add_flag(flags: argparse.ArgumentParser) -> None:
    flags.add_argument("--monitoring", metavar="SOCKET", help="serve /healthz and /metrics here")


def serving(name: str | None) -> contextlib.AbstractAsyncContextManager[None]:
    async def healthy(_: web.Request) -> web.Response:
        return web.Response(text="ok")

    async def metrics(_: web.Request) -> web.Response:
        headers = {"Content-Type": prometheus_client.CONTENT_TYPE_LATEST}
        return web.Response(body=prometheus_client.generate_latest(), headers=headers)

    app = web.Application()
    app.add_routes([web.get("/healthz", healthy), web.get("/metrics", metrics)])
    return server.running(app, name)
