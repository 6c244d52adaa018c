"""Let relays outside the cluster, stock or ours, join sessions through one lasting address."""

import asyncio
import contextlib
import logging

from fleettrace import daemon
from fleettrace.control import monitoring, server
from fleettrace.ipc import sockets
from fleettrace_relay import api
from fleettrace_relay.guests import Guests
from fleettrace_relay.routing import Routing

log = logging.getLogger(__name__)


def main(argv: list[str]) -> int:
    flags = daemon.parser("gateway", __doc__)
    flags.add_argument("--relays", metavar="SOCKET", required=True, help="where relays connect")
    flags.add_argument(
        "--machine",
        metavar="NAME",
        action="append",
        required=True,
        help="a PERFETTO_MACHINE_NAME to accept; repeat for more",
    )
    server.add_flags(flags, required=True)
    monitoring.add_flag(flags)
    args = flags.parse_args(argv)

    async def serve(terminating: asyncio.Event) -> None:
        with (
            contextlib.closing(Routing()) as routing,
            contextlib.closing(Guests(frozenset(args.machine), routing)) as guests,
            sockets.serving(args.relays, guests.accept),
        ):
            async with (
                server.serving(args, api.routes(routing)),
                monitoring.serving(args.monitoring),
            ):
                log.info("expecting %s at %s", ", ".join(args.machine), args.relays)
                await terminating.wait()

    return daemon.run(serve)
