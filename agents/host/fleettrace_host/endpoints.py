"""Which ports each kind of socket offers."""

import contextlib
import socket
from collections.abc import Awaitable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Protocol

from fleettrace import producer
from fleettrace.ipc import link_port, producer_port, relay_port, sockets
from fleettrace.ipc.channels import Channel, SocketChannel
from fleettrace.ipc.server import Peer, PortFactory, Server
from fleettrace_host.consumer_port import ConsumerPort
from fleettrace_host.outlets import Outlets
from fleettrace_host.producers import Producer
from fleettrace_host.relay_port import Relay
from fleettrace_host.service import Service


class Guard(Protocol):
    def secure(self, sock: socket.socket) -> Awaitable[SocketChannel]: ...

    def checking(self, factory: PortFactory) -> PortFactory: ...


@contextlib.contextmanager
def for_producers(
    service: Service, name: str, *, relays: bool, guard: Guard | None = None
) -> Iterator[None]:
    ports: dict[str, PortFactory] = {producer_port.SERVICE: partial(Producer, service)}

    def accept(channel: Channel) -> None:
        Server(channel, ports)

    def is_recording(peer: Peer) -> bool:
        return bool(service.live_tallies(service.machines.of(peer)))

    links = link_port.Links(accept, is_recording, service.link_grace)
    if relays:
        ports |= {relay_port.SERVICE: partial(Relay, service), link_port.SERVICE: links.port}
    if guard:
        ports = {key: guard.checking(it) for key, it in ports.items()}
    with sockets.serving(name, accept, guard.secure if guard else None), contextlib.closing(links):
        yield


def for_consumers(outlets: Outlets, name: str) -> AbstractContextManager[None]:
    ports = {"ConsumerPort": partial(ConsumerPort, outlets)}
    return sockets.serving(name, lambda channel: Server(channel, ports))


async def serve_builtin_producer(service: Service, source: type[producer.DataSource]) -> None:
    """A data source of the host's own is an ordinary producer, at the far end of a socket pair."""
    near, far = map(SocketChannel, socket.socketpair())
    Server(near, {producer_port.SERVICE: partial(Producer, service)})
    await producer.Producer("traced", [source]).serve(far)
