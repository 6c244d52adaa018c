"""Flow ids that two processes arrive at without agreeing on anything but a request's id."""

import re

from fleettrace import ids

_TRACEPARENT = re.compile(r"[0-9a-f]{2}-([0-9a-f]{32}-[0-9a-f]{16})-[0-9a-f]{2}(?:-.*)?")


def flow_id(request: str | bytes | int) -> int:
    """From a W3C traceparent, whose version and flags do not count, or from any other id."""
    text = request.decode(errors="replace") if isinstance(request, bytes) else str(request)
    if parent := _TRACEPARENT.fullmatch(text.strip().lower()):
        text = parent[1]
    return ids.stable(text)
