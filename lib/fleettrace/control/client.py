"""Calling the control APIs."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import aiohttp
from pydantic import ValidationError

from fleettrace import control
from fleettrace.control.routes import Route
from fleettrace.report import Progress
from fleettrace.timeline import Batch

_TIMEOUT = 3.0


class ControlError(Exception):
    """A relay or a host did not answer as it should. Trying again may help."""


class ControlClient:
    def __init__(self, token_file: Path) -> None:
        self._token_file = token_file
        self._http = aiohttp.ClientSession(
            # Without a limit, nodes that are down cannot make the others wait in line.
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=5),
            timeout=aiohttp.ClientTimeout(total=_TIMEOUT),
        )

    async def aclose(self) -> None:
        await self._http.close()

    async def set_routes(self, relay: str, routes: Iterable[Route]) -> None:
        """Replace all the routes that the relay was given."""
        body = {"routes": [route.to_json() for route in routes]}
        await self._request("PUT", relay, control.RELAY_ROUTES, json=body)

    async def progress(self, host: str, session_uid: str) -> Progress:
        body = await self._request("GET", host, control.HOST_PROGRESS, params={"uid": session_uid})
        try:
            return Progress.model_validate_json(body)
        except ValidationError as error:
            raise ControlError(f"{host} is not a host: {error.errors()[0]['msg']}") from error

    async def stop(self, host: str, session_uid: str) -> None:
        await self._request("POST", host, control.HOST_STOP, params={"uid": session_uid})

    async def tell(self, host: str, session_uid: str, batch: Batch) -> None:
        query = {"uid": session_uid}
        await self._request(
            "POST", host, control.HOST_TIMELINE, params=query, data=batch.model_dump_json()
        )

    async def _request(self, method: str, address: str, path: str, **options: Any) -> bytes:
        headers = {"Authorization": f"Bearer {self._token_file.read_text().strip()}"}
        try:
            async with self._http.request(
                method, f"http://{address}{path}", headers=headers, allow_redirects=False, **options
            ) as response:
                body = await response.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise ControlError(f"{address} does not answer: {str(error) or 'timed out'}") from error
        if response.status != 200:
            raise ControlError(
                f"{address} answers {response.status}: {body[:200].decode(errors='replace')}"
            )
        return body
