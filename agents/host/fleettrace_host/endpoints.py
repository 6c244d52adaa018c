"""Which ports each kind of socket offers."""

from contextlib import AbstractContextManager
from functools import partial

from fleettrace.ipc import link, producer_port, sockets
from fleettrace.ipc.channels import Channel
from fleettrace.ipc.server import PortFactory, Server
from fleettrace_host.consumer_port import ConsumerPort
from fleettrace_host.producers import Producer
from fleettrace_host.relay_port import RelayPort
from fleettrace_host.service import Service


def for_producers(service: Service, name: str, *, relays: bool) -> AbstractContextManager[None]:
    ports: dict[str, PortFactory] = {producer_port.SERVICE: partial(Producer, service)}

    def accept(channel: Channel) -> None:
        Server(channel, ports)

    if relays:
        ports["RelayPort"] = partial(RelayPort, service)
        ports[link.SERVICE] = partial(link.LinkPort, accept)
    return sockets.serving(name, accept)


def for_consumers(service: Service, name: str) -> AbstractContextManager[None]:
    ports = {"ConsumerPort": partial(ConsumerPort, service)}
    return sockets.serving(name, lambda channel: Server(channel, ports))
