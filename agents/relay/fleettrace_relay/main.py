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
from fleettrace.control import monitoring, server
from fleettrace.ipc import addresses, producer_port, sockets
from fleettrace.ipc.server import Server
from fleettrace_relay import api
from fleettrace_relay.machines import Machine
from fleettrace_relay.producers import Producer
from fleettrace_relay.routing import Routing
from fleettrace_relay.uplinks import DEFAULT_QUEUE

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
    flags.add_argument(
        "--queue-size",
        metavar="MIB",
        type=daemon.between(1, 4096),
        default=DEFAULT_QUEUE >> 20,
        help="how much to keep for each host until it acknowledges it (default: %(default)s)",
    )
    server.add_flags(flags, required=False)
    monitoring.add_flag(flags)
    args = flags.parse_args(argv)
    fixed_host = os.environ.get("PERFETTO_RELAY_SOCK_NAME")
    if not fixed_host and not args.control:
        flags.error("there is no host to relay to: set PERFETTO_RELAY_SOCK_NAME or give --control")
    if args.control and not (args.tls or args.token_file):
        flags.error("--control needs --tls or --token-file")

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
            routing = stack.enter_context(
                contextlib.closing(Routing(fixed_host, int(args.queue_size * 2**20)))
            )
            routing.add(own)
            if args.control:
                await stack.enter_async_context(server.serving(args, api.routes(routing)))
            await stack.enter_async_context(monitoring.serving(args.monitoring))
            log.info("relaying for machine %r; producers: %s", machine.name(), name)
            ready()
            await terminating.wait()

    with daemon.backgrounded(args.background) as ready:
        return daemon.run(serve)
