"""Relay this machine's producers to hosts elsewhere, in place of Perfetto's traced_relay.

environment:
  PERFETTO_RELAY_SOCK_NAME     a host to always relay to; --control can add others
  PERFETTO_PRODUCER_SOCK_NAME  the socket for producers
  PERFETTO_MACHINE_NAME        this machine's name for machine_name_filter
"""

import asyncio
import contextlib
import logging
import os
from functools import partial

from fleettrace_common.control import monitoring, server
from fleettrace_common.ipc import addresses, producer_port, sockets
from fleettrace_common.ipc.server import Server
from fleettrace_common.linux import machine
from fleettrace_common.runtime import daemon
from fleettrace_relay import api, history, metrics
from fleettrace_relay.dialer import DEFAULT_QUEUE
from fleettrace_relay.machine import Machine
from fleettrace_relay.producer_port import Producer
from fleettrace_relay.route_table import RouteTable

log = logging.getLogger(__name__)


def main(argv: list[str]) -> int:
    flags = daemon.parser("relay", __doc__)
    flags.add_argument(
        "--set-socket-permissions",
        metavar="GROUP:MODE",
        type=daemon.colon_separated("GROUP:MODE"),
        help="the group and the octal mode of the producer socket",
    )
    flags.add_argument(
        "--selinux-label",
        metavar="CONTEXT",
        help="give the producer socket's directory this SELinux label, which the socket inherits",
    )
    daemon.add_background_flag(flags)
    flags.add_argument(
        "--queue-size",
        metavar="MIB",
        type=daemon.between(1, 4096),
        default=DEFAULT_QUEUE >> 20,
        help="how much unacknowledged data to queue for each host (default: %(default)s)",
    )
    flags.add_argument(
        "--keep-size",
        metavar="MIB",
        type=daemon.between(0, 4096),
        default=history.DEFAULT_SIZE >> 20,
        help="the memory for the histories of all sessions with keep; with 0, they are streamed "
        "(default: %(default)s)",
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
        if args.selinux_label:
            _label_directory(name, args.selinux_label)
        async with contextlib.AsyncExitStack() as stack:
            room = history.Room(int(args.keep_size * 2**20))
            metrics.KEPT.set_function(lambda: sum(it.cost for it in room.histories))
            own = Machine.own(room if room.size else None)
            ports = {producer_port.SERVICE: partial(Producer, own)}
            stack.enter_context(sockets.serving(name, lambda channel: Server(channel, ports)))
            if args.set_socket_permissions:
                sockets.set_permissions(name, *args.set_socket_permissions)
            routing = stack.enter_context(
                contextlib.closing(RouteTable(fixed_host, int(args.queue_size * 2**20)))
            )
            routing.add(own)
            if args.control:
                await stack.enter_async_context(server.serving(args, api.handlers(routing)))
            await stack.enter_async_context(monitoring.serving(args.monitoring))
            log.info("relaying for machine %r; producers: %s", machine.name(), name)
            ready()
            await terminating.wait()

    with daemon.backgrounded(args.background) as ready:
        return daemon.run(serve)


def _label_directory(socket_name: str, label: str) -> None:
    """A failure is only logged, since a policy that forbids relabelling may not need it."""
    if path := addresses.parse(socket_name).path:
        try:
            os.setxattr(path.parent, "security.selinux", label.encode())
        except OSError as error:
            log.warning("cannot label %s as %s: %s", path.parent, label, error.strerror)
