"""Run the tracing service, in place of Perfetto's traced.

environment:
  PERFETTO_PRODUCER_SOCK_NAME  where producers and relays connect; a list, with commas
  PERFETTO_CONSUMER_SOCK_NAME  where clients connect
  PERFETTO_MACHINE_NAME        this machine's name for machine_name_filter
"""

import asyncio
import contextlib
import logging

from fleettrace import daemon, machine
from fleettrace.ipc import addresses, sockets
from fleettrace_host import endpoints
from fleettrace_host.service import Service

log = logging.getLogger(__name__)

_PERMISSIONS = "PROD_GROUP:MODE:CONS_GROUP:MODE"


def main(argv: list[str]) -> int:
    flags = daemon.parser("traced", __doc__)
    flags.add_argument(
        "--enable-relay-endpoint",
        action="store_true",
        help="let relays on other machines join, on every producer socket",
    )
    flags.add_argument(
        "--set-socket-permissions",
        metavar=_PERMISSIONS,
        type=daemon.colon_separated(_PERMISSIONS),
        help="the group and the octal mode of the producer and the consumer sockets",
    )
    args = flags.parse_args(argv)

    async def serve(terminating: asyncio.Event) -> None:
        service = Service(machine.name())
        producer_names = addresses.producer_socket().split(",")
        consumer_name = addresses.consumer_socket()
        with contextlib.ExitStack() as stack:
            for name in producer_names:
                stack.enter_context(
                    endpoints.for_producers(service, name, relays=args.enable_relay_endpoint)
                )
            stack.enter_context(endpoints.for_consumers(service, consumer_name))
            if permissions := args.set_socket_permissions:
                for name in producer_names:
                    sockets.set_permissions(name, *permissions[:2])
                sockets.set_permissions(consumer_name, *permissions[2:])
            log.info("producers: %s; consumers: %s", ", ".join(producer_names), consumer_name)
            await terminating.wait()

    return daemon.run(serve)
