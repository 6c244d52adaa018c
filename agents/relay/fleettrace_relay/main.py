"""Relay this machine's producers to hosts elsewhere, in place of Perfetto's traced_relay.

environment:
  PERFETTO_RELAY_SOCK_NAME     a host to relay to, always; others come through --control
  PERFETTO_PRODUCER_SOCK_NAME  where producers connect
  PERFETTO_MACHINE_NAME        this machine's name for machine_name_filter
"""

import asyncio
import contextlib
import logging
import os
from functools import partial

from fleettrace import daemon, machine
from fleettrace.control import server
from fleettrace.ipc import addresses, producer_port, sockets
from fleettrace.ipc.server import Server
from fleettrace_relay import api
from fleettrace_relay.machines import Machine
from fleettrace_relay.producers import Producer
from fleettrace_relay.routing import Routing

log = logging.getLogger(__name__)


def main(argv: list[str]) -> int:
    flags = daemon.parser("relay", __doc__)
    flags.add_argument(
        "--set-socket-permissions",
        metavar="GROUP:MODE",
        type=daemon.colon_separated("GROUP:MODE"),
        help="the group and the octal mode of the producer socket",
    )
    daemon.add_background_flag(flags)
    server.add_flags(flags, required=False)
    args = flags.parse_args(argv)
    fixed_host = os.environ.get("PERFETTO_RELAY_SOCK_NAME")
    if not fixed_host and not args.control:
        flags.error("there is no host to relay to: set PERFETTO_RELAY_SOCK_NAME or give --control")
    if args.control and not args.token_file:
        flags.error("--control needs --token-file")

    async def serve(terminating: asyncio.Event) -> None:
        if fixed_host:
            addresses.parse(fixed_host)
        name = addresses.producer_socket()
        async with contextlib.AsyncExitStack() as stack:
            own = Machine.own()
            ports = {producer_port.SERVICE: partial(Producer, own)}
            stack.enter_context(sockets.serving(name, lambda channel: Server(channel, ports)))
            if args.set_socket_permissions:
                sockets.set_permissions(name, *args.set_socket_permissions)
            routing = stack.enter_context(contextlib.closing(Routing(fixed_host)))
            routing.add(own)
            if args.control:
                await stack.enter_async_context(
                    server.serving(args.control, args.token_file, api.routes(routing))
                )
            log.info("relaying for machine %r; producers: %s", machine.name(), name)
            ready()
            await terminating.wait()

    with daemon.backgrounded(args.background) as ready:
        return daemon.run(serve)
