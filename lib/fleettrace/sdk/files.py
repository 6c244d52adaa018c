"""Records into a file, with no daemon and in constant memory."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from fleettrace.sdk import _encoding, _events, fields, identity, unpatched
from fleettrace.sdk.categories import Categories

_PACKET = 1
"""The field of a Trace that holds its packets."""
_SEQUENCE_ID = fields.integer(10, 1)
"""A TracePacket's trusted_packet_sequence_id."""
_BATCH = 1000


@contextlib.contextmanager
def to_file(
    path: str | os.PathLike[str], *, categories: Iterable[str] | None = None
) -> Iterator[None]:
    """Record this process into the file at `path` while the `with` block runs.

    If `categories` is given, only those are recorded; a str names one category. No relay is needed,
    and recording waits for the disk.

    Entering the block raises OSError if the file cannot be opened, and TypeError for an argument of
    the wrong type. A failed write stops the recording without disturbing the traced code. Its
    OSError is raised when the block ends, unless the block itself raised.
    """
    _events.handle_fork()
    if isinstance(categories, str):
        categories = [categories]
    wanted = Categories() if categories is None else Categories(categories, ["*"])
    with open(os.fspath(path), "wb", buffering=0) as file:  # noqa: PTH123 - pathlib is slow to load
        output = _Output(file, wanted)
        try:
            yield
        finally:
            output.close()
    if output.error:
        raise output.error


class _Output:
    def __init__(self, file: BinaryIO, categories: Categories) -> None:
        self.error: OSError | None = None
        self._file = file
        self._pid = os.getpid()
        self._pending: list[bytes] = []
        self._writing = unpatched.allocate_lock()
        self._sequence = _encoding.Sequence(
            self._pending.append,
            self._write_if_due,
            categories,
            pid=self._pid,
            uuid_base=identity.uuid_base,
            suffix=_SEQUENCE_ID,
        )
        self._sequence.attach()

    def close(self) -> None:
        self._sequence.detach()
        if os.getpid() == self._pid:
            with self._writing:
                self._write()

    def _write_if_due(self) -> None:
        # Other threads wait for the disk too once enough is pending, which bounds the memory.
        if self._writing.acquire(timeout=1 if len(self._pending) > _BATCH else 0):
            try:
                self._write()
            finally:
                self._writing.release()

    def _write(self) -> None:
        packets = self._pending[:]
        del self._pending[: len(packets)]
        data = memoryview(b"".join([fields.message(_PACKET, it) for it in packets]))
        try:
            while data and not self.error:
                data = data[self._file.write(data) :]
        except OSError as error:
            self.error = error
            self._sequence.detach()
