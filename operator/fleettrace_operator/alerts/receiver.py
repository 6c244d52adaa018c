"""The HTTP server that Alertmanager's webhook posts to.

Alertmanager retries after an answer of 5xx, and after no other. So whatever may work later is 503.
"""

import asyncio
import hmac
import logging
from collections import Counter
from collections.abc import Callable

from aiohttp import web
from pydantic import ValidationError

from fleettrace_common.control.client import ControlClient
from fleettrace_operator import metrics
from fleettrace_operator.alerts.dispatcher import Dispatcher
from fleettrace_operator.alerts.journal import Journal
from fleettrace_operator.alerts.payload import Payload
from fleettrace_operator.kube.client import ApiError, Kube
from fleettrace_operator.settings import Exporters

log = logging.getLogger(__name__)

PATH = "/v1/alerts"

_LARGEST_BODY = 2 << 20
_MOST_ALERTS = 1000
_AT_ONCE = 8
_TIMEOUT = 30.0


class AlertReceiver:
    def __init__(
        self,
        kube: Kube,
        control: ControlClient,
        exporters: Exporters,
        token: Callable[[], bytes],
        journal: Journal,
    ) -> None:
        self._kube = kube
        self._control = control
        self._exporters = exporters
        self._token = token
        self._journal = journal
        self._running = 0

    def application(self) -> web.Application:
        app = web.Application(client_max_size=_LARGEST_BODY)
        app.router.add_post(PATH, self._handle)
        return app

    async def _handle(self, request: web.Request) -> web.Response:
        try:
            self._authorize(request)
            counts = await self._take_in_turn(request)
        except web.HTTPException as refusal:
            self._count(refusal.status)
            if refusal.status != web.HTTPUnauthorized.status_code:  # Anybody could fill the log.
                log.warning("answering Alertmanager with %d: %s", refusal.status, refusal.text)
            raise
        self._count(200)
        return web.json_response(counts)

    def _count(self, code: int) -> None:
        metrics.ALERT_REQUESTS.labels(code).inc()
        self._journal.note_answer(code)

    def _authorize(self, request: web.Request) -> None:
        if not (token := self._token()):
            raise web.HTTPServiceUnavailable(
                text="the operator has no token yet; the Secret for alerts needs the key token"
            )
        shown = request.headers.get("Authorization", "").encode(errors="surrogateescape")
        if not hmac.compare_digest(shown, b"Bearer " + token):
            raise web.HTTPUnauthorized(text="the bearer token is missing or wrong")

    async def _take_in_turn(self, request: web.Request) -> Counter[str]:
        if self._running >= _AT_ONCE:
            raise web.HTTPServiceUnavailable(text=f"{_AT_ONCE} requests are running; try again")
        self._running += 1
        try:
            async with asyncio.timeout(_TIMEOUT):
                return await self._take(_parsed(await request.read()))
        except ApiError as error:
            raise web.HTTPServiceUnavailable(
                text=f"cannot list sessions or nodes: {error}"
            ) from None
        except TimeoutError:
            raise web.HTTPServiceUnavailable(text=f"it took more than {_TIMEOUT:g}s") from None
        finally:
            self._running -= 1

    async def _take(self, payload: Payload) -> Counter[str]:
        """Returns how many alerts had each result."""
        firing = [it for it in payload.alerts if it.status == "firing"]
        dropped = len(firing[_MOST_ALERTS:]) + payload.truncated_alerts
        counts = +Counter(resolved=len(payload.alerts) - len(firing), dropped=dropped)
        if dropped:
            log.warning("%d alerts were dropped, because their group is too large", dropped)
        if firing:
            taken = firing[:_MOST_ALERTS]
            outcomes = await Dispatcher(self._kube, self._control, self._exporters, taken).run()
            counts.update(it.step.result for it in outcomes)
            self._journal.note_outcomes(outcomes)
        for result, count in counts.items():
            metrics.ALERTS.labels(result).inc(count)
        if counts["postponed"]:
            raise web.HTTPServiceUnavailable(
                text="a session is starting, or its host does not answer; try again"
            )
        return counts


def _parsed(body: bytes) -> Payload:
    try:
        return Payload.model_validate_json(body)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        field = ".".join(map(str, first["loc"])) or "the body"
        text = f"this is not Alertmanager's webhook: {field[:200]!r}: {first['msg']}"
        raise web.HTTPBadRequest(text=text) from None
