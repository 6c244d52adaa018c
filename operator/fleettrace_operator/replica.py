"""One replica of the operator: it serves downloads and alerts, and leads when it has the Lease."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator
from functools import partial

from fleettrace.api.base import GROUP, PLURAL
from fleettrace_common.control import server
from fleettrace_common.control.client import ControlClient
from fleettrace_common.stores import upkeep
from fleettrace_operator import metrics
from fleettrace_operator.alerts.journal import Journal
from fleettrace_operator.alerts.receiver import AlertReceiver
from fleettrace_operator.alerts.token import AlertToken
from fleettrace_operator.credentials.bearer_token import BearerToken
from fleettrace_operator.credentials.certificates import Certificates
from fleettrace_operator.credentials.secret_keeper import SecretKeeper
from fleettrace_operator.credentials.store_keys import StoreKeys
from fleettrace_operator.downloads import Downloads
from fleettrace_operator.kopf_runner import KopfRunner
from fleettrace_operator.kube.client import ApiError, Kube
from fleettrace_operator.kube.lease import Lease
from fleettrace_operator.kube.resources import CONFIG_MAPS, SESSIONS
from fleettrace_operator.settings import Settings
from fleettrace_operator.supervisor import supervise

log = logging.getLogger(__name__)

_RETRY = 2.0
_NO_CRD = f"the CRD {PLURAL}.{GROUP}; apply it with `kubectl apply --server-side -f crds/`"


class Replica:
    def __init__(
        self, settings: Settings, kube: Kube, control: ControlClient, terminating: asyncio.Event
    ) -> None:
        self.waiting_for: str | None = "the API server"
        """What keeps this replica from working. /healthz and /readyz show it."""
        self._settings = settings
        self._kube = kube
        self._control = control
        self._terminating = terminating

    async def run(self, downloads_socket: str | None, alerts_socket: str | None = None) -> None:
        """Returns when this replica no longer leads. Its process then starts again."""
        settings, kube, control = self._settings, self._kube, self._control
        await self._wait_until_installed()
        certificates = Certificates(kube, control, settings) if settings.tls else None
        keepers: list[SecretKeeper] = [certificates or BearerToken(kube, control, settings)]
        if bundled := settings.bundled_store:
            keepers.append(StoreKeys(kube, settings, bundled))
        lease = Lease(kube, settings, socket.gethostname())
        tasks = [asyncio.create_task(supervise("keeping the Secrets", it.keep)) for it in keepers]
        try:
            self.waiting_for = "its Secrets; its log says why it cannot write them"
            for keeper in keepers:
                await keeper.ready.wait()
            app = Downloads(kube, control, settings).application()
            context = certificates.public if certificates else None
            async with (
                server.running(app, downloads_socket, context),
                self._taking_alerts(alerts_socket),
            ):
                self.waiting_for = None
                await lease.acquire()
                metrics.LEADER.set(1)
                runner = KopfRunner(settings, kube, control, certificates)
                tasks.append(asyncio.create_task(runner.run(self._terminating)))
                tasks.append(asyncio.create_task(lease.hold()))
                if bundled:
                    expiring = partial(upkeep.keep_expiring, bundled)
                    tasks.append(asyncio.create_task(supervise("deleting old traces", expiring)))
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
                log.warning("no longer leading")
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await lease.release()

    @contextlib.asynccontextmanager
    async def _taking_alerts(self, name: str | None) -> AsyncIterator[None]:
        if name is None:
            yield
            return
        settings, kube = self._settings, self._kube
        token, journal = AlertToken(kube, settings), Journal(kube, f"{settings.name}-alerts")
        tasks = [
            asyncio.create_task(supervise("keeping the token for alerts", token.keep)),
            asyncio.create_task(supervise("noting the last alerts", journal.keep_writing)),
        ]
        exporters = settings.alert_exporters
        receiver = AlertReceiver(kube, self._control, exporters, token.current, journal)
        try:
            async with server.running(receiver.application(), name):
                yield
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _wait_until_installed(self) -> None:
        while missing := await self._find_missing():
            if missing != self.waiting_for:
                log.warning("waiting for %s", missing)
            self.waiting_for = missing
            await asyncio.sleep(_RETRY)

    async def _find_missing(self) -> str | None:
        """What is still missing, if anything. It also finds the owner of all that it will make."""
        name = f"{self._settings.name}-operator"
        try:
            if own := await self._kube.get(CONFIG_MAPS, name):
                owner = {"apiVersion": "v1", "kind": "ConfigMap", "name": name}
                self._settings.owners = [owner | {"uid": own["metadata"]["uid"]}]
            return None if await self._kube.serves(SESSIONS) else _NO_CRD
        except ApiError as error:
            return f"the API server: {error}"
