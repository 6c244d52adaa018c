"""Tells a namespace its limits, since its users may not read the chart's values."""

import asyncio
import contextlib

from fleettrace.api.limits import Allowance
from fleettrace_common.plan.limits import AMOUNTS
from fleettrace_common.plan.policy import Policy, Store
from fleettrace_common.stores.folders import StoreError
from fleettrace_operator.state import stored


async def of(namespace: str, policy: Policy) -> Allowance:
    """Raises SpecError if the namespace may have no sessions."""
    limits, stores = policy.limits.of(namespace), policy.stores_of(namespace)
    limits.check_namespace(namespace)
    sources = limits.entry.data_sources
    if limits.data_sources:
        sources = [it for it in limits.data_sources if not limits.lacks("data_sources", it)]
    allowance = Allowance(
        **{name: getattr(limits, name) for name in AMOUNTS},
        scope=limits.widest_scope(namespace),
        max_stored_size=limits.entry.max_stored_size,
        presets=limits.entry.presets,
        data_sources=sources,
        stores=list(stores),
        webhooks=list(policy.webhooks_of(namespace)),
    )

    async def measure(name: str, store: Store) -> None:
        with contextlib.suppress(StoreError):
            if usage := await stored.usage(policy, store, namespace, ()):
                allowance.stored_bytes[name] = usage.stored

    await asyncio.gather(*(measure(*it) for it in stores.items()))
    return allowance
