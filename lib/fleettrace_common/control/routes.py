"""A route tells a relay to connect to one host, and which producers that host may record."""

from dataclasses import dataclass
from typing import Any, Self

from fleettrace_common.ipc import addresses
from fleettrace_common.ipc.tls import Credentials

OUTSIDE = "(outside)"
"""The name of a pseudo-node that stands for all external machines. The gateway is its agent."""

MAX_ROUTES = 64
_LONGEST_TTL = 1 << 32


@dataclass(frozen=True)
class Route:
    id: str
    """Identifies the route. With TLS it is the session's uid, which the host must prove."""
    address: str
    ttl_seconds: float
    """The relay drops the route after this long, so tracing ends even if the operator is lost."""
    pods: frozenset[str] | None = None
    """The uids of the pods whose producers the host may record. None means all pods.

    The agent's own producers are always included.
    """
    credentials: Credentials | None = None
    machines: frozenset[str] | None = None
    """For a gateway, the external machines that use this route. None means all of them."""

    def to_json(self, *, secrets: bool) -> dict[str, Any]:
        return {
            "id": self.id,
            "address": self.address,
            "ttlSeconds": self.ttl_seconds,
            "pods": None if self.pods is None else sorted(self.pods),
            "machines": None if self.machines is None else sorted(self.machines),
            "tls": self.credentials.files() if self.credentials and secrets else None,
        }

    @classmethod
    def from_json(cls, data: object) -> Self:
        match data:
            case {
                "id": str(name),
                "address": str(address),
                "ttlSeconds": int(ttl) | float(ttl),
                **more,
            }:
                if not 0 < ttl < _LONGEST_TTL:
                    raise ValueError(f"ttlSeconds: {ttl} is out of range")
                try:
                    is_unix = isinstance(addresses.parse(address).target, str)
                except addresses.AddressError as error:
                    raise ValueError(f"address: {error}") from None
                if is_unix:
                    raise ValueError(f"address: {address!r} is not HOST:PORT")
                pods, machines = (names_in(it, more.get(it)) for it in ("pods", "machines"))
                return cls(name, address, ttl, pods, _tls(more.get("tls")), machines)
        raise ValueError("a route needs id, address and ttlSeconds")


def names_in(field: str, given: object) -> frozenset[str] | None:
    if given is None:
        return None
    if not isinstance(given, list) or not all(isinstance(it, str) for it in given):
        raise ValueError(f"{field}: expected a list of strings")
    return frozenset(given)


def _tls(given: Any) -> Credentials | None:
    if given is None:
        return None
    try:
        credentials = Credentials.from_files(given)
        _ = credentials.client_context
    except (KeyError, TypeError, ValueError, OSError) as error:
        raise ValueError(f"tls: expected ca.crt, tls.crt and tls.key as PEM: {error}") from None
    return credentials
