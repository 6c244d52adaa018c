"""Creates an obstore client from a store's settings and its Secret, and deletes with it."""

import asyncio
import contextlib
import os
import re
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import obstore
from obstore.exceptions import BaseError
from obstore.store import ObjectStore

from fleettrace_common.plan.job import Store

FAULTS = (BaseError, OSError, ValueError)
"""The exceptions that obstore raises."""

_LARGEST_BULK = 1000
_DELETES_AT_ONCE = 32
_ROOT_CAUSE = re.compile(r'message: "(.*?)"|InvalidCertificate\( (\w+)|"(dns error)"|TimedOut')
_KINDS = {
    "s3": ("AWS_", {"endpoint": "aws_endpoint", "region": "aws_region"}),
    "gs": ("GOOGLE_", {"endpoint": "google_base_url"}),
    "az": (
        "AZURE_",
        {"endpoint": "azure_storage_endpoint", "account": "azure_storage_account_name"},
    ),
}
"""By URL scheme: the prefix of its credential variables, and obstore's names for Store's fields."""


def settings(store: Store) -> dict[str, Any]:
    """Return the store's settings and those in its Secret, by obstore's names for them."""
    prefix, names = _KINDS[store.url.partition("://")[0]]
    files = Path(store.secret_directory).glob(f"{prefix}*") if store.secret_directory else ()
    found = {file.name.lower(): file.read_text().strip() for file in files} | store.credentials
    return found | {
        name: given for field, name in names.items() if (given := getattr(store, field))
    }


def connect(store: Store, *, reading: bool = False, bulk_delete: bool = True) -> "ObjectStore":
    """Create a client. The Secret is read each time, so that a fix to it takes effect."""
    scheme, _, path = store.url.partition("://")
    if scheme == "file":
        return obstore.store.LocalStore(path, mkdir=True)
    prefix, _ = _KINDS[scheme]
    # obstore also reads the environment, and `echo` leaves newlines in Secrets.
    for name, value in os.environ.items():
        if name.startswith(prefix) and value != value.strip():
            os.environ[name] = value.strip()
    # Azure's webhook ends this with a slash, and obstore adds another.
    if scheme == "az" and (authority := os.environ.get("AZURE_AUTHORITY_HOST")):
        os.environ["AZURE_AUTHORITY_HOST"] = authority.rstrip("/")
    options: Any = {
        "allow_http": (store.endpoint or "").startswith("http://"),
        "timeout": timedelta(minutes=2),
    }
    if store.ca_bundle:
        options["root_certificate"] = store.ca_bundle
    if store.bundled:
        # No proxy can reach it. obstore ignores the environment's proxy only if it is given one.
        options |= {"proxy_url": store.endpoint, "proxy_excludes": "*"}
    if reading:
        # The timeout covers the whole download, however slowly the reader consumes it.
        options["timeout"] = timedelta(hours=1)
    config = settings(store)
    if scheme == "s3" and not bulk_delete:
        config["aws_disable_bulk_delete"] = True
    return obstore.store.from_url(
        store.url,
        **config,
        client_options=options,
        # Let obstore retry only briefly, so that a failure reaches the session's status soon.
        retry_config={"max_retries": 2, "retry_timeout": timedelta(seconds=30)},
    )


async def delete(store: Store, client: "ObjectStore", paths: Sequence[str]) -> None:
    """Delete those of the files that exist. Raises one of FAULTS.

    Not every service that speaks S3 has the bulk delete, and they refuse it in many ways. Other
    stores stop at a missing file. So after any failure, the files are deleted one by one.
    """
    with contextlib.suppress(*FAULTS):
        for first in range(0, len(paths), _LARGEST_BULK):
            await client.delete_async(paths[first : first + _LARGEST_BULK])
        return
    single = connect(store, bulk_delete=False)
    for first in range(0, len(paths), _DELETES_AT_ONCE):
        deletes = map(single.delete_async, paths[first : first + _DELETES_AT_ONCE])
        for error in await asyncio.gather(*deletes, return_exceptions=True):
            if error and not isinstance(error, FileNotFoundError):
                raise error


def cause(error: BaseException) -> str:
    """Turn an obstore error into one line, with the root cause from its dump of the Rust error."""
    message, _, dump = (" ".join(it.split()) for it in str(error).partition("\n\nDebug source"))
    root = _ROOT_CAUSE.search(dump) if message.endswith("error sending request") else None
    # Remove the elapsed time, so that the same fault always gives the same message.
    message = re.sub(r" in [\d.]+\S?s\b.*? - ", ": ", message, count=1)[:600]
    if "Account must be specified" in message:
        return "the Azure storage account is not named; set `account` of this store in the chart"
    return f"{message} ({root[root.lastindex or 0]})" if root else message
