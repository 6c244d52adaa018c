"""Which ports each kind of socket offers."""

import socket
from contextlib import AbstractContextManager
from functools import partial

from fleettrace import producer
from fleettrace.ipc import link, producer_port, relay_port, sockets
from fleettrace.ipc.channels import Channel, SocketChannel
from fleettrace.ipc.server import PortFactory, Server
from fleettrace_host.consumer_port import ConsumerPort
from fleettrace_host.outlets import Outlets
from fleettrace_host.producers import Producer
from fleettrace_host.relay_port import Relay
from fleettrace_host.service import Service


def for_producers(service: Service, name: str, *, relays: bool) -> AbstractContextManager[None]:
    ports: dict[str, PortFactory] = {producer_port.SERVICE: partial(Producer, service)}

    def accept(channel: Channel) -> None:
        Server(channel, ports)

    if relays:
        ports[relay_port.SERVICE] = partial(Relay, service)
        ports[link.SERVICE] = partial(link.LinkPort, accept)
    return sockets.serving(name, accept)


def for_consumers(outlets: Outlets, name: str) -> AbstractContextManager[None]:
    ports = {"ConsumerPort": partial(ConsumerPort, outlets)}
    return sockets.serving(name, lambda channel: Server(channel, ports))


async def serve_builtin_producer(service: Service, source: type[producer.DataSource]) -> None:
    """A data source of the host's own is an ordinary producer, at the far end of a socket pair."""
    near, far = map(SocketChannel, socket.socketpair())
    Server(near, {producer_port.SERVICE: partial(Producer, service)})
    await producer.Producer("traced", [source]).serve(far)
