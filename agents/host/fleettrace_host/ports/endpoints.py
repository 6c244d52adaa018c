"""Listens on the host's sockets, and chooses the ports that each kind of socket offers."""

import contextlib
import socket
from collections.abc import Awaitable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Protocol

from fleettrace import producer
from fleettrace_common.ipc import history, link_port, producer_port, relay_port, sockets
from fleettrace_common.ipc.channels import Channel, SocketChannel
from fleettrace_common.ipc.server import Peer, PortFactory, Server
from fleettrace_host.ports.clock_sync_port import RelayPort
from fleettrace_host.ports.consumer_port import ConsumerPort
from fleettrace_host.ports.producer_port import ProducerPort
from fleettrace_host.ports.session_handles import SessionHandles
from fleettrace_host.service.service import Service


class Authenticator(Protocol):
    def secure(self, sock: socket.socket) -> Awaitable[SocketChannel]: ...

    def checking(self, factory: PortFactory) -> PortFactory: ...


@contextlib.contextmanager
def for_producers(
    service: Service,
    name: str,
    *,
    relays: bool,
    authenticator: Authenticator | None = None,
    pace: float = 1.0,
    history_port: PortFactory | None = None,
) -> Iterator[None]:
    ports: dict[str, PortFactory] = {producer_port.SERVICE: partial(ProducerPort, service)}

    def accept(channel: Channel) -> None:
        Server(channel, ports)

    def is_recording(peer: Peer) -> bool:
        return bool(service.live_machine_stats(service.machines.of(peer)))

    links = link_port.Links(accept, is_recording, service.link_grace, service.backpressure, pace)
    if relays:
        ports |= {relay_port.SERVICE: partial(RelayPort, service), link_port.SERVICE: links.port}
    if history_port:
        ports[history.SERVICE] = history_port
    if authenticator:
        ports = {key: authenticator.checking(it) for key, it in ports.items()}
    with (
        sockets.serving(name, accept, authenticator.secure if authenticator else None),
        contextlib.closing(links),
    ):
        yield


def for_consumers(handles: SessionHandles, name: str) -> AbstractContextManager[None]:
    ports = {"ConsumerPort": partial(ConsumerPort, handles)}
    return sockets.serving(name, lambda channel: Server(channel, ports))


async def serve_builtin_producer(service: Service, source: type[producer.DataSource]) -> None:
    """Run one of the host's own data sources as an ordinary producer, over a socket pair."""
    near, far = map(SocketChannel, socket.socketpair())
    Server(near, {producer_port.SERVICE: partial(ProducerPort, service)})
    await producer.Producer("traced", [source]).serve(far)
