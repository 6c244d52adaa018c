"""Mutual TLS: who a peer is, and a socket channel that is encrypted.

A certificate has one name. Servers' are DNS names, for OpenSSL to check; nothing resolves them.
"""

import asyncio
import contextlib
import os
import socket
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from fleettrace.ipc.channels import READ_SIZE, SocketChannel

OPERATOR = "fleettrace://operator"
AGENT = "agent.fleettrace.invalid"
DOWNLOADS = "downloads.fleettrace.invalid"

HANDSHAKE_TIMEOUT = 5.0

_FILES = ("ca.crt", "tls.crt", "tls.key")
_RECORD_SIZE = 16 << 10


def host_name(session_uid: str) -> str:
    return f"{session_uid}.host.fleettrace.invalid"


def relay_name(session_uid: str, node: str) -> str:
    return f"fleettrace://session/{session_uid}/{quote(node, safe='')}"


def name_in(certificate: Mapping[str, Any] | None) -> str | None:
    match certificate:
        case {"subjectAltName": [(_, str(name))]}:
            return name
    return None


@dataclass(frozen=True)
class Credentials:
    """As PEM."""

    authorities: str
    certificate: str
    key: str = field(repr=False)

    @classmethod
    def from_files(cls, files: Mapping[str, str]) -> Self:
        """By the names that a Kubernetes TLS Secret has."""
        return cls(*(files[name] for name in _FILES))

    @classmethod
    def read(cls, directory: Path) -> Self:
        return cls(*((directory / name).read_text() for name in _FILES))

    def write(self, directory: Path) -> None:
        directory.mkdir(mode=0o700, exist_ok=True)
        for name, content in self.files().items():
            (directory / name).write_text(content)

    def files(self) -> dict[str, str]:
        return dict(zip(_FILES, (self.authorities, self.certificate, self.key), strict=True))

    def context(self, *, server: bool) -> ssl.SSLContext:
        """It trusts these authorities alone. Raises ssl.SSLError if the PEM is no good."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.verify_mode = ssl.CERT_REQUIRED
        if server:
            context.num_tickets = 0
        context.load_verify_locations(cadata=self.authorities)
        self.load_into(context)
        return context

    def load_into(self, context: ssl.SSLContext) -> None:
        """OpenSSL takes a key from a file only, and this one never reaches a disk."""
        with os.fdopen(os.memfd_create("key"), "w") as file:
            print(self.certificate, self.key, sep="\n", file=file, flush=True)
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}", password="")


def server_context(directory: Path) -> ssl.SSLContext:
    """It takes up renewed files at the next handshake."""
    known = Credentials.read(directory)
    first = newest = known.context(server=True)

    def renew(connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        nonlocal known, newest
        with contextlib.suppress(OSError, ValueError):
            if (found := Credentials.read(directory)) != known:
                known, newest = found, found.context(server=True)
        connection.context = newest

    first.sni_callback = renew
    return first


async def secure(
    plain: socket.socket, context: ssl.SSLContext, server_name: str | None = None
) -> SocketChannel:
    """Takes the socket over. Without a name this is the server. Raises OSError."""
    with plain:
        sock = context.wrap_socket(
            plain,
            server_side=server_name is None,
            server_hostname=server_name,
            do_handshake_on_connect=False,
        )
    try:
        async with asyncio.timeout(HANDSHAKE_TIMEOUT):
            await _shake_hands(sock)
        return _TlsChannel(sock)
    except BaseException:
        sock.close()
        raise


async def _shake_hands(sock: ssl.SSLSocket) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    while True:
        try:
            return sock.do_handshake()
        except ssl.SSLWantReadError:
            watch, unwatch = loop.add_reader, loop.remove_reader
        except ssl.SSLWantWriteError:
            watch, unwatch = loop.add_writer, loop.remove_writer
        ready.clear()
        watch(sock.fileno(), ready.set)
        try:
            await ready.wait()
        finally:
            unwatch(sock.fileno())


class _TlsChannel(SocketChannel):
    def __init__(self, sock: ssl.SSLSocket) -> None:
        super().__init__(sock)
        self.identity = name_in(sock.getpeercert())

    def _transmit(self, data: memoryview, fd: int | None) -> int:
        try:
            return self._sock.send(data)
        except (ssl.SSLWantWriteError, ssl.SSLWantReadError):
            raise BlockingIOError from None

    def _receive(self) -> bytes:
        """Whole records, so that nothing waits inside OpenSSL while the socket looks idle."""
        records: list[bytes] = []
        try:
            for _ in range(READ_SIZE // _RECORD_SIZE):
                records.append(self._sock.recv(_RECORD_SIZE))
                # A short one is most likely the last, and asking again costs an exception.
                if len(records[-1]) < _RECORD_SIZE:
                    break
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            if not records:
                raise BlockingIOError from None
        return b"".join(records)
