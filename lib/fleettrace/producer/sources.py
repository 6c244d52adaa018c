"""What a producer offers."""

# ruff: noqa: B027 - a source overrides only the steps that it has

import abc
import logging
from typing import ClassVar

from fleettrace.producer.writer import TraceWriter

log = logging.getLogger(__name__)


class SourceError(Exception):
    """A source cannot record here. The message shows in the session's status."""


class DataSource(abc.ABC):
    """A subclass is a data source, and each object is one session's instance of it."""

    name: ClassVar[str]

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        """`config` is a serialized DataSourceConfig."""
        self.config = config
        self.writer = writer

    async def start(self) -> None:
        """Get ready. The session is told that this source records once it returns."""

    @abc.abstractmethod
    async def record(self) -> None:
        """Write packets. This is cancelled when the session stops."""

    async def flush(self) -> None:
        """Write whatever has happened but is not yet written."""

    async def finish(self) -> None:
        """Write the last packets and clean up, however `start` and `record` have ended."""

    def fall_short(self, message: str) -> None:
        """Say what part of the config goes unrecorded. It shows in the session's status."""
        log.warning("%s: %s", self.name, message)
        self.writer.report(f"{self.name}: {message}")

    def clear_incremental_state(self) -> None:
        """Earlier packets may be overwritten soon: say again whatever later ones depend on."""
