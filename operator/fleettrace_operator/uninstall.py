"""The chart's uninstall hook. It has each host store its trace while the operator still runs."""

import asyncio
import logging
import time

from fleettrace_operator.kube.client import ApiError, Kube, Query
from fleettrace_operator.kube.resources import PODS
from fleettrace_operator.state import pods

log = logging.getLogger(__name__)

_TIMEOUT = 120.0
_PERIOD = 1.0
_QUIET_LOOKS = 3
"""A session that was waiting for its turn gets a host only after another's has gone."""


async def end_recordings(kube: Kube) -> None:
    """Gives up after the timeout, rather than keep the chart from being removed."""
    query = Query(PODS, kube.namespace, f"{pods.ROLE_LABEL}={pods.HOST}")
    deadline, quiet = time.monotonic() + _TIMEOUT, 0
    while quiet < _QUIET_LOOKS and time.monotonic() < deadline:
        try:
            hosts = [it["metadata"] async for it in kube.items(query, metadata_only=True)]
            quiet = 0 if hosts else quiet + 1
            for it in hosts:
                # In between, the operator stops a host that would leave its history to the next.
                if pods.LAST_HOST_ANNOTATION in it.get("annotations", {}):
                    await kube.delete(PODS, it["name"])
                else:
                    await kube.annotate(PODS, it["name"], {pods.LAST_HOST_ANNOTATION: "true"})
        except ApiError as error:
            log.warning("cannot end the recordings: %s", error)
        await asyncio.sleep(_PERIOD)
