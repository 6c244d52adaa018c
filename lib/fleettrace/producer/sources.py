"""What a producer offers."""

import abc
import logging
from typing import ClassVar

from fleettrace.producer.writer import TraceWriter

log = logging.getLogger(__name__)


class DataSource(abc.ABC):
    """A subclass is a data source, and each object is one session's instance of it."""

    name: ClassVar[str]

    def __init__(self, config: bytes, writer: TraceWriter) -> None:
        """`config` is a serialized DataSourceConfig."""
        self.config = config
        self.writer = writer

    @abc.abstractmethod
    async def record(self) -> None:
        """Write packets. This starts with the session, and is cancelled when that stops."""

    def fall_short(self, message: str) -> None:
        """Say what part of the config goes unrecorded. It shows in the session's status."""
        log.warning("%s: %s", self.name, message)
        self.writer.report(f"{self.name}: {message}")

    def clear_incremental_state(self) -> None:  # noqa: B027 - most sources have none
        """Earlier packets may be overwritten soon: say again whatever later ones depend on."""
