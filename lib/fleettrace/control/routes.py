"""A route tells a relay of one host."""

from dataclasses import dataclass
from typing import Any, Self

from fleettrace.ipc import addresses

MAX_ROUTES = 64
_LONGEST_TTL = 1 << 32


@dataclass(frozen=True)
class Route:
    id: str
    address: str
    ttl_seconds: float
    """The relay forgets the route after this long, so no tracing outlives a lost operator."""
    pods: frozenset[str] | None = None
    """The uids of the pods whose producers the host may have, besides the agent's. None is all."""

    def to_json(self) -> dict[str, Any]:
        pods = None if self.pods is None else sorted(self.pods)
        return {
            "id": self.id,
            "address": self.address,
            "ttlSeconds": self.ttl_seconds,
            "pods": pods,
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
                return cls(name, address, ttl, _pods(more.get("pods")))
        raise ValueError("a route needs id, address and ttlSeconds")


def _pods(given: object) -> frozenset[str] | None:
    if given is None:
        return None
    if not isinstance(given, list) or not all(isinstance(it, str) for it in given):
        raise ValueError("pods: expected a list of uids")
    return frozenset(given)
