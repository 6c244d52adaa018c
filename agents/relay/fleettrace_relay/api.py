"""The relay's control API."""

import asyncio

from aiohttp import web

from fleettrace_common import control
from fleettrace_common.control.connections import MOST_PODS
from fleettrace_common.control.routes import MAX_ROUTES, Route, names_in
from fleettrace_relay import connections
from fleettrace_relay.route_table import RouteTable

_LONGEST_READING = 10.0


def handlers(routing: RouteTable) -> list[web.RouteDef]:
    async def show(_: web.Request) -> web.Response:
        listed = [route.to_json(secrets=False) for route in routing.routes.values()]
        machines = [
            {
                "name": machine.identity.machine_name,
                "connectedRoutes": [key for key, host in machine.hosts.items() if host.connected],
                "producers": [it.name for it in machine.producers],
            }
            for machine in routing.machines
        ]
        return web.json_response({"routes": listed, "machines": machines})

    async def replace(request: web.Request) -> web.Response:
        try:
            match await request.json():
                case {"routes": list(given), **more} if len(given) <= MAX_ROUTES:
                    leases = names_in("leases", more.get("leases")) or ()
                    routing.set_routes([Route.from_json(it) for it in given], leases)
                case _:
                    raise ValueError(f"routes: expected a list of at most {MAX_ROUTES}")
        except ValueError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        # Close the connection, or the operator would keep one, and its buffers, for each node.
        done = web.json_response({})
        done.force_close()
        return done

    reading = asyncio.Lock()

    async def list_connections(request: web.Request) -> web.Response:
        try:
            match await request.json():
                case {"pods": list(uids)} if len(uids) <= MOST_PODS:
                    wanted = set(map(str, uids))
                case _:
                    raise ValueError(f"pods: expected a list of at most {MOST_PODS}")
        except ValueError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        async with asyncio.timeout(_LONGEST_READING), reading:
            found = await asyncio.to_thread(connections.of_pods, wanted)
        return web.json_response({uid: it._asdict() for uid, it in found.items()})

    return [
        web.get(control.RELAY_ROUTES, show),
        web.put(control.RELAY_ROUTES, replace),
        web.post(control.RELAY_CONNECTIONS, list_connections),
    ]
