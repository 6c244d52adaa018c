"""Keeping the authorities and the agents' certificate in their Secrets, and issuing the rest.

Every replica does this. A write that loses a race fails, and the winner's is taken up.
"""

import asyncio
import base64
import contextlib
import logging
import ssl
from datetime import datetime, timedelta

from fleettrace import waiting
from fleettrace.api import scalars, status
from fleettrace.control.authority import Authorities
from fleettrace.control.client import ControlClient
from fleettrace.ipc import tls
from fleettrace_operator.kube import ApiError, Json, Kube
from fleettrace_operator.pods import HostPod
from fleettrace_operator.settings import Settings

log = logging.getLogger(__name__)

_KEY = "authorities.json"
_RETRY = 1.0


class Certificates:
    def __init__(self, kube: Kube, control: ControlClient, settings: Settings) -> None:
        self.ready = asyncio.Event()
        self.public = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        """For downloads. The API server, which passes them on, shows no certificate."""
        self._kube = kube
        self._control = control
        self._settings = settings
        self._secrets = f"{kube.own}/secrets"
        self._names = (f"{settings.name}-authority", f"{settings.name}-agent-tls")
        lifetime = timedelta(seconds=round(scalars.seconds(settings.certificate_lifetime)))
        self._authorities = Authorities(lifetime)
        self._changed = asyncio.Event()

    async def keep(self) -> None:
        async with asyncio.TaskGroup() as group:
            for name in self._names:
                changed = self._kube.follow(
                    self._secrets, lambda *_: self._changed.set(), f"metadata.name={name}"
                )
                group.create_task(changed)
            while True:
                self._changed.clear()
                try:
                    wait = (await self._renew(status.now()) - status.now()).total_seconds()
                    self.ready.set()
                except ApiError as error:
                    log.warning("cannot keep the certificates: %s", error)
                    wait = 0
                # During an upgrade, two replicas can disagree on what is right.
                await asyncio.sleep(_RETRY)
                await waiting.any_of(self._changed, timeout=max(wait - _RETRY, 0))

    def for_relay(self, session_uid: str, node: str, until: datetime) -> tls.Credentials:
        return self._authorities.issue(tls.relay_name(session_uid, node), until=until)

    async def provide(self, host: HostPod) -> None:
        """Make the Secret that a host pod waits for. It goes when the pod does."""
        name = tls.host_name(host.job.session.uid)
        owner = {"apiVersion": "v1", "kind": "Pod", "name": host.name, "uid": host.uid}
        secret = {
            "metadata": {"name": host.name, "ownerReferences": [owner]},
            "immutable": True,
            "stringData": self._authorities.issue(name, until=host.deadline).files(),
        }
        try:
            await self._kube.save(self._secrets, secret)
        except ApiError as error:
            if error.code != 409:
                raise

    async def _renew(self, now: datetime) -> datetime:
        """Returns when to do so again."""
        secret, files = await self._read(self._names[0])
        stored = Authorities(self._authorities.lifetime)
        with contextlib.suppress(KeyError, TypeError, ValueError):
            stored = Authorities.load(files[_KEY], stored.lifetime)
        if (authorities := stored.rotated(now)) != stored:
            log.info("changing the certificate authorities")
            await self._write(secret, {_KEY: authorities.dump()})
        self._authorities = authorities
        self._control.renew(authorities.issue(tls.OPERATOR))
        authorities.issue(tls.DOWNLOADS).load_into(self.public)
        secret, files = await self._read(self._names[1])
        with contextlib.suppress(KeyError, ValueError):
            if now < (due := authorities.renewal(tls.Credentials.from_files(files))):
                return due
        log.info("issuing the agents' certificate")
        issued = authorities.issue(tls.AGENT, now)
        await self._write(secret, issued.files())
        return authorities.renewal(issued)

    async def _read(self, name: str) -> tuple[Json, dict[str, str]]:
        blank = {"metadata": self._settings.metadata(name)}
        secret = await self._kube.get(self._secrets, name) or blank
        data = secret.get("data", {}).items()
        return secret, {key: base64.b64decode(it).decode(errors="replace") for key, it in data}

    async def _write(self, secret: Json, files: dict[str, str]) -> None:
        await self._kube.save(self._secrets, secret | {"data": {}, "stringData": files})
