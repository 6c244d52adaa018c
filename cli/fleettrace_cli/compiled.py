"""Tells whether the compiled analysis is installed. The `kubectl-fleettrace` wheel lacks it."""

import functools
import importlib

NEEDED = "that needs the compiled `fleettrace` package, which runs on Linux"


@functools.cache
def why_missing() -> str | None:
    """Return why traces cannot be analysed, cut or joined here, or None if they can."""
    try:
        importlib.import_module("fleettrace_analysis.reader")
    except ImportError as error:
        is_absent = (error.name or "").startswith("fleettrace_analysis")
        return NEEDED if is_absent else f"{NEEDED} ({error})"
    return None
