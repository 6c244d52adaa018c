"""The bearer token that Alertmanager must send: the user's own, or else one that is made once."""

import contextlib
import secrets
from datetime import datetime
from pathlib import Path

from fleettrace_operator.credentials.secret_keeper import SecretKeeper
from fleettrace_operator.kube.client import Kube
from fleettrace_operator.settings import Settings


class AlertToken(SecretKeeper):
    def __init__(self, kube: Kube, settings: Settings) -> None:
        super().__init__(kube, settings, "alerts")
        self._file = settings.alert_token_file
        self._generated = ""

    def current(self) -> bytes:
        """The token, or nothing while there is none. A mounted Secret can change at any time."""
        if self._file:
            with contextlib.suppress(OSError):
                return Path(self._file).read_bytes().strip()
        return self._generated.encode()

    async def keep(self) -> None:
        if not self._file:
            await super().keep()

    async def _renew(self, now: datetime) -> None:
        secret, files = await self._read(self._names[0])
        if not (token := files.get("token", "").strip()):
            token = secrets.token_urlsafe(36)
            await self._write(secret, {"token": token})
        self._generated = token
