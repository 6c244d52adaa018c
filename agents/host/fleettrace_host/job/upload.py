"""Putting objects into a session's store."""

import asyncio
import hashlib
import logging
import os
import time
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any

import obstore
from obstore.exceptions import BaseError

from fleettrace.api.status import Artifact
from fleettrace.plan.job import Store

log = logging.getLogger(__name__)

PARTS_AT_ONCE = 4
_SMALLEST_PART = 8 << 20
_MOST_PARTS = 10_000
_LONGEST_PAUSE = 15.0
_SECRET_PREFIXES = ("AWS_", "AZURE_", "GOOGLE_")


class UploadError(Exception):
    """The store did not take an object before the deadline."""


class Uploader:
    def __init__(self, store: Store, folder: str, on_retry: Callable[[str], None]) -> None:
        """Raises UploadError if the store's settings make no sense."""
        self._url = store.url.rstrip("/")
        self._folder = folder
        self._on_retry = on_retry
        try:
            self._store = _open(store)
        except (BaseError, ValueError, OSError) as error:
            raise UploadError(f"cannot use the store {store.url}: {_cause(error)}") from error

    async def put(self, file: Path, deadline: float) -> Artifact:
        """Keep trying until `deadline`, on the monotonic clock. The object appears whole."""
        key = f"{self._folder}/{file.name}"
        size = file.stat().st_size
        part_size = max(_SMALLEST_PART, size // _MOST_PARTS + 1)
        digest = asyncio.create_task(asyncio.to_thread(_sha256, file))
        pause, cause = 0.5, "it did not finish in time"
        try:
            async with asyncio.timeout(deadline - time.monotonic()):
                while True:
                    try:
                        await self._store.put_async(
                            key, file, chunk_size=part_size, max_concurrency=PARTS_AT_ONCE
                        )
                        break
                    except (BaseError, OSError) as error:
                        cause = _cause(error)
                    log.warning("cannot store %s/%s: %s", self._url, key, cause)
                    self._on_retry(f"retrying the upload to {self._url}: {cause}")
                    await asyncio.sleep(pause)
                    pause = min(pause * 2, _LONGEST_PAUSE)
        except TimeoutError:
            raise UploadError(f"cannot store {file.name} in {self._url}: {cause}") from None
        return Artifact(url=f"{self._url}/{key}", size_bytes=size, sha256=await digest)


def _open(store: Store) -> "obstore.store.ObjectStore":
    if store.url.startswith("file://"):
        return obstore.store.LocalStore(store.url.removeprefix("file://"), mkdir=True)
    # obstore reads its credentials from the environment, and `echo` leaves newlines in Secrets.
    for name, value in os.environ.items():
        if name.startswith(_SECRET_PREFIXES):
            os.environ[name] = value.strip()
    settings: dict[str, Any] = {"endpoint": store.endpoint, "region": store.region}
    return obstore.store.from_url(
        store.url,
        **{name: value for name, value in settings.items() if value},
        client_options={
            "allow_http": (store.endpoint or "").startswith("http://"),
            "timeout": timedelta(minutes=2),
        },
        # Few retries of its own, so that a failure reaches the session's status soon.
        retry_config={"max_retries": 2, "retry_timeout": timedelta(seconds=30)},
    )


def _sha256(file: Path) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def _cause(error: Exception) -> str:
    """obstore follows its message with a dump of the Rust error."""
    return " ".join(str(error).partition("\n\nDebug source")[0].split())[:600]
