"""The base class of data sources."""

# ruff: noqa: B027 - a source overrides only the steps that it has

import abc
import logging
from typing import ClassVar

from fleettrace.producer.writer import TraceWriter

log = logging.getLogger(__name__)


class SourceError(Exception):
    """A data source cannot record on this machine. The message appears in the session's status."""


class DataSource(abc.ABC):
    """Subclass this to write a data source. One object is created for each session that uses it."""

    name: ClassVar[str]
    keeps_to_namespace: ClassVar[bool] = False
    """Whether fleettrace's own source can record for a session with scope: Namespace."""

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        """`config` is a serialized DataSourceConfig."""
        self.config = config
        self.writer = writer

    async def start(self) -> None:
        """Prepare to record. When this returns, the session is told that the source has started."""

    @abc.abstractmethod
    async def record(self) -> None:
        """Write packets. This is cancelled when the session stops."""

    async def flush(self) -> None:
        """Write any data that has been collected but not yet written."""

    async def finish(self) -> None:
        """Write the last packets and clean up. This runs even if `start` or `record` failed."""

    def report_incomplete(self, message: str) -> None:
        """Report a part of the config that is not recorded. It appears in the session's status."""
        log.warning("%s: %s", self.name, message)
        self.writer.report(f"{self.name}: {message}")

    fall_short = report_incomplete
    """Another name for `report_incomplete`, kept for compatibility."""

    def note(self, message: str) -> None:
        """Say in report.json something that a reader should know, but that is no fault."""
        log.info("%s: %s", self.name, message)
        self.writer.note(f"{self.name}: {message}")

    def clear_incremental_state(self) -> None:
        """Earlier packets may be overwritten soon, so write again whatever later ones rely on."""
