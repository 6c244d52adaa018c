"""From a store's settings and its Secret to a client."""

import os
from datetime import timedelta
from pathlib import Path
from typing import Any

import obstore
from obstore.exceptions import BaseError
from obstore.store import ObjectStore

from fleettrace.plan.job import Store

FAULTS = (BaseError, OSError, ValueError)
"""What obstore raises."""

_PREFIXES = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}


def connect(store: Store) -> "ObjectStore":
    """With the Secret as it is now, so that a mended one takes effect."""
    scheme, _, path = store.url.partition("://")
    if scheme == "file":
        return obstore.store.LocalStore(path, mkdir=True)
    prefix = _PREFIXES[scheme]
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
    for name, given in (("endpoint", store.endpoint), ("region", store.region)):
        if given:
            settings[f"{prefix.lower()}{name}"] = given
    return obstore.store.from_url(
        store.url,
        **settings,
        client_options={
            "allow_http": (store.endpoint or "").startswith("http://"),
            "timeout": timedelta(minutes=2),
        },
        # Few retries of its own, so that a failure reaches the session's status soon.
        retry_config={"max_retries": 2, "retry_timeout": timedelta(seconds=30)},
    )


def cause(error: BaseException) -> str:
    """obstore follows its message with a dump of the Rust error."""
    return " ".join(str(error).partition("\n\nDebug source")[0].split())[:600]
