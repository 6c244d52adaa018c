"""The producer library: offer data sources to a relay or a traced, ours or stock."""

from fleettrace.producer.connection import Producer
from fleettrace.producer.sources import DataSource, SourceError
from fleettrace.producer.writer import TraceWriter

__all__ = ["DataSource", "Producer", "SourceError", "TraceWriter"]
