"""Measures what a namespace has in a store, for its maxStoredSize.

Every file in its folder counts, whatever its prefix, and whether or not its session still exists.
"""

import asyncio
from collections.abc import Iterable

from fleettrace_common.plan.job import Job
from fleettrace_common.plan.policy import Policy, Store
from fleettrace_common.plan.room import Usage
from fleettrace_common.stores.folders import ANSWERS, Folder, StoreError

_TIMEOUT = 60.0


async def usage(
    policy: Policy, store: Store, namespace: str, running: Iterable[Job]
) -> Usage | None:
    """Return None if the namespace has no such limit. Raises StoreError.

    `running` has the jobs of the hosts that may still store something.
    """
    if (limits := policy.limits.of(namespace)).entry.max_stored_size is None:
        return None
    folder, stored = Folder(store, namespace), 0
    unused = {
        f"{it.folder}/": it.room.size
        for it in running
        if it.room and (it.session.namespace, it.store.location) == (namespace, store.location)
    }
    try:
        async with asyncio.timeout(_TIMEOUT):
            async for name, about in folder.files():
                if policy.is_in_inner_store(store, folder.url(name)):
                    continue
                stored += about["size"]
                hosts = [it for it in unused if f"{namespace}/{name}".startswith(it)]
                if hosts and f"/{ANSWERS}/" not in name:
                    unused[max(hosts, key=len)] -= about["size"]
    except TimeoutError:
        raise StoreError(f"listing its files takes more than {_TIMEOUT:g}s") from None
    except StoreError as error:
        if not store.has_no_bucket_yet(error):
            raise
    return Usage(limits, stored, sum(max(it, 0) for it in unused.values()))
