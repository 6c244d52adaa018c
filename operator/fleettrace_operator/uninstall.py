"""The chart's uninstall hook. It has each host store its trace while the operator still runs."""

import asyncio
import logging
import os
import time

from fleettrace_operator.kube.client import ApiError, Kube, Query
from fleettrace_operator.kube.resources import JOBS, PODS
from fleettrace_operator.state import pods

log = logging.getLogger(__name__)

_TIMEOUT = 120.0
_PERIOD = 1.0
_QUIET_LOOKS = 3
"""A session that was waiting for its turn gets a host only after another's has gone."""
_UNAWARE_OF_HOOKS = ("kubectl", "kustomize-controller")
"""How the field managers begin that create a hook's Job along with all other objects."""


async def end_recordings(kube: Kube) -> None:
    """Gives up after the timeout, rather than keep the chart from being removed."""
    query = Query(PODS, kube.namespace, f"{pods.ROLE_LABEL}={pods.HOST}")
    deadline, quiet = time.monotonic() + _TIMEOUT, 0
    while quiet < _QUIET_LOOKS and time.monotonic() < deadline:
        try:
            if await _is_mistake(kube):
                log.warning("this Job was not run as an uninstall hook, so it ends no recording")
                return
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


async def _is_mistake(kube: Kube) -> bool:
    """Whether this runs in a Job that was applied like any manifest. By hand it runs in none."""
    if not (name := os.environ.get("FLEETTRACE_HOOK_JOB")):
        return False
    if not (job := await kube.get(JOBS, name)):
        return True
    # `kubectl annotate` on a real hook makes a manager too, but not of the spec.
    entries = job["metadata"].get("managedFields", ())
    return any(
        it["manager"].startswith(_UNAWARE_OF_HOOKS) and "f:spec" in it["fieldsV1"] for it in entries
    )
