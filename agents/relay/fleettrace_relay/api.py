"""The relay's control API."""

from aiohttp import web

from fleettrace import control
from fleettrace.control.routes import MAX_ROUTES, Route
from fleettrace_relay.relay import Relay


def routes(relay: Relay) -> list[web.RouteDef]:
    async def show(_: web.Request) -> web.Response:
        listed = [
            {"id": route_id, "address": host.address, "connected": host.connected}
            for route_id, host in relay.routes.items()
        ]
        producers = [
            {"name": it.name, "pid": it.peer.pid, "dataSources": [s.name for s in it.sources]}
            for it in relay.producers
        ]
        return web.json_response({"routes": listed, "producers": producers})

    async def replace(request: web.Request) -> web.Response:
        try:
            match await request.json():
                case {"routes": list(given)} if len(given) <= MAX_ROUTES:
                    relay.set_routes([Route.from_json(it) for it in given])
                case _:
                    raise ValueError(f"routes: expected a list of at most {MAX_ROUTES}")
        except ValueError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        return web.json_response({})

    return [web.get(control.RELAY_ROUTES, show), web.put(control.RELAY_ROUTES, replace)]
