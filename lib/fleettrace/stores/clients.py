"""From a store's settings and its Secret to a client."""

import os
import re
from datetime import timedelta
from pathlib import Path
from typing import Any

import obstore
from obstore.exceptions import BaseError
from obstore.store import ObjectStore

from fleettrace.plan.job import Store

FAULTS = (BaseError, OSError, ValueError)
"""What obstore raises."""

_ROOT_CAUSE = re.compile(r'message: "(.*?)"|InvalidCertificate\( (\w+)|"(dns error)"|TimedOut')
_KINDS = {
    "s3": ("AWS_", "aws_endpoint", "aws_region"),
    "gs": ("GOOGLE_", "google_base_url"),
    "az": ("AZURE_", "azure_storage_endpoint"),
}
"""What its variables begin with, and what it calls the endpoint and the region."""


def connect(store: Store, *, reading: bool = False) -> "ObjectStore":
    """With the Secret as it is now, so that a mended one takes effect."""
    scheme, _, path = store.url.partition("://")
    if scheme == "file":
        return obstore.store.LocalStore(path, mkdir=True)
    prefix, *names = _KINDS[scheme]
    # obstore also reads the environment, and `echo` leaves newlines in Secrets.
    for name, value in os.environ.items():
        if name.startswith(prefix) and value != value.strip():
            os.environ[name] = value.strip()
    settings: dict[str, Any] = {
        file.name.lower(): file.read_text().strip()
        for file in (
            Path(store.secret_directory).glob(f"{prefix}*") if store.secret_directory else ()
        )
    }
    for name, given in zip(names, (store.endpoint, store.region), strict=False):
        if given:
            settings[name] = given
    options: Any = {
        "allow_http": (store.endpoint or "").startswith("http://"),
        "timeout": timedelta(minutes=2),
    }
    if store.ca_bundle:
        options["root_certificate"] = store.ca_bundle
    if reading:
        # The time-out covers a whole answer, however slowly its reader takes it.
        options["timeout"] = timedelta(hours=1)
    return obstore.store.from_url(
        store.url,
        **settings,
        client_options=options,
        # Few retries of its own, so that a failure reaches the session's status soon.
        retry_config={"max_retries": 2, "retry_timeout": timedelta(seconds=30)},
    )


def cause(error: BaseException) -> str:
    """obstore follows its message with a dump of the Rust error, which has the root cause."""
    message, _, dump = (" ".join(it.split()) for it in str(error).partition("\n\nDebug source"))
    root = _ROOT_CAUSE.search(dump) if message.endswith("error sending request") else None
    # Without the time that it took, so that the same fault reads the same.
    message = re.sub(r" in [\d.]+\S?s\b.*? - ", ": ", message, count=1)[:600]
    return f"{message} ({root[root.lastindex or 0]})" if root else message
