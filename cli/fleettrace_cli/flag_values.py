"""Parses the values of flags that several commands have."""

import argparse
import contextlib
import re
from datetime import datetime
from decimal import Decimal


def duration(text: str) -> float:
    from fleettrace.api import scalars  # It loads pydantic.

    try:
        return scalars.seconds("0s" if text == "0" else text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def time(text: str) -> float | datetime:
    with contextlib.suppress(argparse.ArgumentTypeError):
        return duration(text)
    with contextlib.suppress(ValueError, OverflowError, OSError):
        if ":" in text:
            return datetime.fromisoformat(text).astimezone()
    raise argparse.ArgumentTypeError(
        f"must be a time such as 1m30s or 2030-01-31T14:05:00Z, not {text!r}"
    )


def show_time(value: float | datetime) -> str:
    """Return the text that `time` turns into exactly this value."""
    return value.isoformat() if isinstance(value, datetime) else f"{Decimal(repr(value)):f}s"


def names(text: str) -> list[str]:
    names = [it.strip() for it in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty name")
    return names


def trace_id(text: str) -> str:
    """Take an id as tracing tools show it, or a traceparent header."""
    found = re.fullmatch(
        r"(?:0x|00-)?([0-9a-f]{15,32})(?:-[0-9a-f]{16}-\w\w)?", text.strip().lower()
    )
    if not found:
        raise argparse.ArgumentTypeError(f"a trace id has 32 hexadecimal digits, unlike {text!r}")
    return found[1].zfill(32)
