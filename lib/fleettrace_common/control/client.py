"""The client for the control APIs of relays, hosts and the OTLP receiver."""

import contextlib
import io
import json
from collections.abc import AsyncIterator, Iterable
from pathlib import Path
from typing import Any

import aiohttp
from pydantic import TypeAdapter, ValidationError

from fleettrace.report import Progress
from fleettrace_common import control
from fleettrace_common.control.connections import Connections
from fleettrace_common.control.firings import Firing, PodNodes
from fleettrace_common.control.peers import Start
from fleettrace_common.control.routes import Route
from fleettrace_common.control.span_routes import SpanRoute, SpanRoutes
from fleettrace_common.ipc import tls
from fleettrace_common.plan.job import Job
from fleettrace_common.runtime import waiting
from fleettrace_common.sources.timeline import Batch

_TIMEOUT = 3.0
_AT_ONCE = 8
_TURN = 0.5
"""These let 16 handshakes a second begin even if none ends, which a busy CPU can finish."""


class ControlError(Exception):
    """A daemon did not answer, or answered with an error. A retry may help."""


class ControlClient:
    def __init__(self, proof: Path | tls.Credentials | None = None) -> None:
        """`proof` is the caller's TLS credentials or, without TLS, the bearer token's file."""
        self._token_file = proof if isinstance(proof, Path) else None
        self._context = proof.context(server=False) if isinstance(proof, tls.Credentials) else None
        self._token = ""
        # A thousand TLS handshakes at once would all time out.
        self._turns = waiting.Turns(_AT_ONCE, _TURN)
        self._http = aiohttp.ClientSession(
            # There is no connection limit, so that nodes that are down cannot block the others.
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=5),
            timeout=aiohttp.ClientTimeout(total=_TIMEOUT),
        )

    def renew(self, credentials: tls.Credentials) -> None:
        self._context = credentials.context(server=False)

    def use_token(self, token: str) -> None:
        """Send this bearer token from now on, and do not use TLS."""
        self._token = token

    async def aclose(self) -> None:
        await self._http.close()

    async def set_routes(
        self, relay: str, routes: Iterable[Route], leases: Iterable[str] = ()
    ) -> None:
        """Replace all of the relay's routes, and the ids of the histories that need no route."""
        body = {"routes": [it.to_json(secrets=True) for it in routes], "leases": sorted(leases)}
        async with self._turns.take():
            await self._request("PUT", relay, tls.AGENT, control.RELAY_ROUTES, json=body)

    async def connections(self, relay: str, pods: list[str]) -> dict[str, Connections]:
        """Ask a relay whom its pods with these uids are connected to."""
        async with self._turns.take():
            path, body = control.RELAY_CONNECTIONS, {"pods": pods}
            answer = await self._request("POST", relay, tls.AGENT, path, json=body)
        try:
            return TypeAdapter(dict[str, Connections]).validate_json(answer)
        except ValidationError as error:
            raise ControlError(f"{relay} is not a relay: {error.errors()[0]['msg']}") from error

    async def set_span_routes(self, receiver: str, routes: list[SpanRoute]) -> None:
        """Replace all of the OTLP receiver's routes with these."""
        body = io.BytesIO(SpanRoutes(routes=routes).model_dump_json().encode())
        await self._request("PUT", receiver, tls.AGENT, control.RECEIVER_ROUTES, data=body)

    async def send_spans(self, host: str, session_uid: str, batch: bytes) -> bool:
        """Send the host a serialized SpanBatch. Returns whether it wants more."""
        answer = await self._ask_host("POST", host, session_uid, control.HOST_SPANS, batch)
        return not json.loads(answer).get("ended")

    async def progress(self, host: str, session_uid: str) -> Progress:
        body = await self._ask_host("GET", host, session_uid, control.HOST_PROGRESS)
        try:
            return Progress.model_validate_json(body)
        except ValidationError as error:
            raise ControlError(f"{host} is not a host: {error.errors()[0]['msg']}") from error

    async def stop(self, host: str, session_uid: str) -> None:
        await self._ask_host("POST", host, session_uid, control.HOST_STOP)

    async def report(self, host: str, session_uid: str) -> bytes:
        return await self._ask_host("GET", host, session_uid, control.HOST_REPORT)

    async def fire(self, host: str, session_uid: str, firing: Firing) -> None:
        """Tell the host that a trigger has fired."""
        body = firing.model_dump_json()
        await self._ask_host("POST", host, session_uid, control.HOST_TRIGGERS, body)

    async def answer(self, host: str, session_uid: str, nodes: PodNodes) -> None:
        body = nodes.model_dump_json()
        await self._ask_host("POST", host, session_uid, control.HOST_POD_NODES, body)

    async def start(self, host: str, session_uid: str, start: Start) -> None:
        """Tell one of several hosts that all of them are ready."""
        await self._ask_host("POST", host, session_uid, control.HOST_START, start.model_dump_json())

    async def pass_on(self, host: str, session_uid: str, firing: Firing) -> None:
        """As a host, tell another host of the session that a trigger has fired."""
        body = firing.model_dump_json()
        await self._ask_host("POST", host, session_uid, control.PEER_TRIGGERS, body)

    @contextlib.asynccontextmanager
    async def clock(
        self, host: str, session_uid: str
    ) -> AsyncIterator[aiohttp.ClientWebSocketResponse]:
        """As a host, open the WebSocket on which another host reads out the session's clock."""
        url, options = self._target(host, tls.host_name(session_uid), control.PEER_CLOCK)
        closing = aiohttp.ClientWSTimeout(ws_receive=_TIMEOUT, ws_close=_TURN)
        try:
            async with self._http.ws_connect(
                url, params={"uid": session_uid}, timeout=closing, **options
            ) as socket:
                yield socket
        except (aiohttp.ClientError, aiohttp.WSMessageTypeError, OSError) as error:
            raise _no_answer(host, error) from error

    async def widen(self, host: str, job: Job) -> None:
        """Send the running host a newer revision of its job, such as one with more nodes."""
        await self._ask_host("PUT", host, job.session.uid, control.HOST_JOB, job.pack())

    async def tell(self, host: str, session_uid: str, batch: Batch) -> None:
        """Send the host a batch of Kubernetes events, for the data source k8s.events."""
        body = batch.model_dump_json()
        await self._ask_host("POST", host, session_uid, control.HOST_TIMELINE, body)

    async def _ask_host(
        self, method: str, host: str, uid: str, path: str, body: str | bytes | None = None
    ) -> bytes:
        name = tls.host_name(uid)
        return await self._request(method, host, name, path, params={"uid": uid}, data=body)

    def _target(self, address: str, name: str, path: str) -> tuple[str, dict[str, Any]]:
        """Return a request's URL, and the options that prove who sends it."""
        if self._token_file or self._token:
            token = self._token_file.read_text().strip() if self._token_file else self._token
            return f"http://{address}{path}", {"headers": {"Authorization": f"Bearer {token}"}}
        if self._context:
            return f"https://{address}{path}", {"ssl": self._context, "server_hostname": name}
        raise ControlError("the operator has no certificate yet")

    async def _request(
        self, method: str, address: str, name: str, path: str, **options: Any
    ) -> bytes:
        url, proof = self._target(address, name, path)
        try:
            async with self._http.request(
                method, url, allow_redirects=False, **options, **proof
            ) as response:
                body = await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise _no_answer(address, error) from error
        if response.status != 200:
            raise ControlError(
                f"{address} answers {response.status}: {body[:200].decode(errors='replace')}"
            )
        return body


def _no_answer(address: str, error: Exception) -> ControlError:
    return ControlError(f"{address} does not answer: {str(error) or 'timed out'}")
