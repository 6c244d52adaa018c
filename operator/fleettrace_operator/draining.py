"""Before the chart is removed: let each host store its trace while an operator can say so."""

import asyncio
import logging
import time

from fleettrace_operator import pods
from fleettrace_operator.kube import ApiError, Kube

log = logging.getLogger(__name__)

_PATIENCE = 120.0
_PERIOD = 1.0
_QUIET_LOOKS = 3
"""A session that was waiting for its turn gets a host only after another's has gone."""


async def drain(kube: Kube) -> None:
    """It gives up rather than keep the chart from being removed."""
    deadline, quiet = time.monotonic() + _PATIENCE, 0
    while quiet < _QUIET_LOOKS and time.monotonic() < deadline:
        try:
            hosts = await kube.names(f"{kube.own}/pods", f"{pods.ROLE_LABEL}={pods.HOST}")
            quiet = 0 if hosts else quiet + 1
            for name in hosts:
                await kube.delete_pod(name)
        except ApiError as error:
            log.warning("cannot end the recordings: %s", error)
        await asyncio.sleep(_PERIOD)
