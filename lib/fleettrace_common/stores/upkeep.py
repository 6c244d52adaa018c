"""Measures the bundled store, and deletes its expired traces. The operator runs both.

SeaweedFS has an expiry of its own, but fixes it for each file as the file is written. Deleting
from here lets a shorter expiry apply to older traces too, which is how a full store gets room.
"""

import asyncio
import itertools
import logging
from collections import defaultdict
from datetime import UTC, datetime
from xml.etree import ElementTree

from fleettrace.api import scalars
from fleettrace_common.plan.job import Store
from fleettrace_common.stores import clients
from fleettrace_common.stores.bundled import Usage
from fleettrace_common.stores.folders import ANSWERS, Folder, StoreError

log = logging.getLogger(__name__)

_SYSTEM_FOLDER = ".system-d26a9498-cb7c-4a87-a44a-8ae204f5ba6c"
"""SeaweedFS makes up the files of this folder, as Veeam's Smart Object Storage API defines them."""
_SHORTEST_PERIOD = 5.0
_LONGEST_PERIOD = 300.0
_BATCH = 1000


async def usage(store: Store) -> Usage | None:
    """Return None until the first upload has made the bucket. Raises StoreError."""
    assert store.bundled
    if not (text := await Folder(store, _SYSTEM_FOLDER).get("capacity.xml")):
        return None
    try:
        sizes = {it.tag: int(it.text or "") for it in ElementTree.fromstring(text)}
        return Usage(
            used=sizes["Used"],
            capacity=sizes["Capacity"],
            can_grow=sizes["Available"] > 0,
            expiry=store.bundled.expiry,
        )
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        raise StoreError(f"its capacity.xml is not understood: {error!r}") from None


async def delete_older(store: Store, seconds: float) -> int:
    """Delete each folder whose newest file is older than this. Returns how many files that was.

    A trace therefore goes together with its report and its summary, and the parts of a trace stay
    for as long as its host adds to them. Answers go with their trace, and never make it stay
    longer. Raises StoreError.
    """
    now = datetime.now(UTC)
    files: dict[str, list[str]] = defaultdict(list)
    fresh: set[str] = set()
    try:
        client = clients.connect(store)
        async for page in client.list_async(chunk_size=_BATCH):
            for file in page:
                folder, is_answer, _ = file["path"].rpartition("/")[0].partition(f"/{ANSWERS}/")
                files[folder].append(file["path"])
                if not is_answer and (now - file["last_modified"]).total_seconds() <= seconds:
                    fresh.add(folder)
        expired = list(itertools.chain(*(files[it] for it in files.keys() - fresh)))
        await clients.delete(store, client, expired)
    except clients.FAULTS as error:
        if "NoSuchBucket" in str(error):
            return 0
        raise StoreError(clients.cause(error)) from error
    return len(expired)


async def keep_expiring(store: Store) -> None:
    """Delete the bundled store's expired traces, again and again until this is cancelled."""
    assert store.bundled
    if not (expiry := scalars.seconds(store.bundled.expiry)):
        await asyncio.Event().wait()
    period = min(max(expiry / 10, _SHORTEST_PERIOD), _LONGEST_PERIOD)
    retry = _SHORTEST_PERIOD
    while True:
        try:
            if count := await delete_older(store, expiry):
                log.info("deleted %d expired files from the bundled store", count)
            pause, retry = period, _SHORTEST_PERIOD
        except StoreError as error:
            log.warning("cannot delete the bundled store's expired traces: %s", error)
            pause, retry = retry, min(retry * 2, period)
        await asyncio.sleep(pause)
