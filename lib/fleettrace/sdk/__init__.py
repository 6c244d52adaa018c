"""Trace a Python program onto the same timeline as the kernel and the cluster.

    from fleettrace import sdk

    sdk.connect()
    with sdk.span("checkout", "http", cart=17):
        ...

docs/sdk.md is the manual. Nothing here blocks on the relay, or raises because of it.
"""

from fleettrace.sdk._events import Span, dropped, enabled, instant, span
from fleettrace.sdk.connection import connect, disconnect, trigger
from fleettrace.sdk.counters import Counter
from fleettrace.sdk.files import to_file
from fleettrace.sdk.flows import flow_id
from fleettrace.sdk.stacks import Frame, Mapping
from fleettrace.sdk.tracks import Track

__all__ = [
    "Counter",
    "Frame",
    "Mapping",
    "Span",
    "Track",
    "connect",
    "disconnect",
    "dropped",
    "enabled",
    "flow_id",
    "instant",
    "span",
    "to_file",
    "trigger",
]
