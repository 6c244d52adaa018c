"""A span route tells the OTLP receiver of one host, and of which spans that host may record."""

from pydantic import Field

from fleettrace.api.base import Model
from fleettrace.api.spec import MAX_HOSTS
from fleettrace_common.control.routes import MAX_ROUTES

RECEIVER = "(otlp)"
"""The name that stands in a receiver's certificate where a relay's has its node."""


class KnownPod(Model):
    uid: str
    namespace: str
    name: str
    node: str
    addresses: list[str] = Field(default_factory=list)


class SpanRoute(Model):
    id: str
    """The session's uid."""
    host: int = 1
    hosts: int = Field(1, ge=1)
    """The host's number, and how many hosts the session has. They divide its queue among them."""
    address: str
    """The host's control API."""
    ttl_seconds: float = Field(gt=0, lt=1 << 32)
    pods: list[KnownPod] = Field(default_factory=list)
    """The pods that the session selects. Of two with one name or address, the later one counts."""
    nodes: list[str] = Field(default_factory=list)
    """The nodes that the session records."""
    whole_nodes: bool = True
    """Whether every span of those nodes is wanted. If not, only those of `pods` are."""
    is_scoped: bool = False
    """Whether a pod's name counts only with its namespace, as any team can take another's."""
    default_node: str | None = None
    """Without Kubernetes, the node of the spans that name none of `nodes`."""
    tls: dict[str, str] | None = Field(None, repr=False)
    """The receiver's credentials for this host, as ca.crt, tls.crt and tls.key."""


class SpanRoutes(Model):
    routes: list[SpanRoute] = Field(max_length=MAX_ROUTES * MAX_HOSTS)
