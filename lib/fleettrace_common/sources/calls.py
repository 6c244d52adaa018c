"""What the planner, the probes and the analysis share about k8s.calls."""

import functools
import ipaddress
import json
from typing import NamedTuple, Self

SHORTEST_SLOW_CALL = 20_000_000


class SlowCallTrigger(NamedTuple):
    name: str
    length: int
    """In nanoseconds."""
    port: int
    """0 means any."""


class Options(NamedTuple):
    """The source's legacy_config."""

    namespace: str = ""
    """Only its pods fire the triggers. Without one, every process does."""
    triggers: tuple[SlowCallTrigger, ...] = ()

    def text(self) -> str:
        return json.dumps(self)

    @classmethod
    def read(cls, text: str) -> Self:
        """Raises ValueError."""
        try:
            namespace, listed = json.loads(text) if text else ("", ())
            triggers = (
                SlowCallTrigger(str(name), int(length), int(port)) for name, length, port in listed
            )
            return cls(str(namespace), tuple(triggers))
        except (TypeError, ValueError, OverflowError):
            raise ValueError("legacy_config: it takes none; see the trigger SlowCall") from None


@functools.lru_cache(4096)
def show_address(address: bytes) -> str:
    """`address` is one of a CallBatch's."""
    parsed = ipaddress.IPv6Address(address[:16].rjust(16, b"\0"))
    return str(parsed.ipv4_mapped or parsed)


def endpoint(address: str, port: int) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"
