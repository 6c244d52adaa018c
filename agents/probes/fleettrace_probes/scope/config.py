"""How a data source learns that its session keeps to one namespace."""

from fleettrace_common.wire.producer_pb2 import SourceConfig


def namespace_of(config: bytes) -> str | None:
    """Return the only namespace that a data source may name, given its DataSourceConfig."""
    return SourceConfig.FromString(config).only_namespace or None
