"""The memory that a producer shares with its service.

It is cut into pages. A page's first word holds its layout (how many chunks it is divided into) and
two bits of state for each chunk, and both sides change it only by compare-and-swap:

    FREE --producer--> WRITING --producer--> COMPLETE --service--> READING --service--> FREE

The producer can write anything at any time, so the service copies a chunk before it looks at it.
"""

import fcntl
import mmap
import os
from collections.abc import Iterator
from typing import NamedTuple, Self

from fleettrace.shm import chunks
from fleettrace.shm._native import Words, end_of_fragments

DEFAULT_SIZE = 256 << 10
MAX_SIZE = 32 << 20
DEFAULT_PAGE_SIZE = 4 << 10
PAGE_SIZES = (4 << 10, 8 << 10, 16 << 10, 32 << 10, 64 << 10)
PAGE_HEADER = 8

FREE, WRITING, READING, COMPLETE = range(4)
_CHUNKS_BY_LAYOUT = (0, 1, 2, 4, 7, 14, 0, 0)
_LAYOUT_SHIFT = 28
_STATES_MASK = (1 << _LAYOUT_SHIFT) - 1
WHOLE_PAGE = 1 << _LAYOUT_SHIFT
_SWAP_ATTEMPTS = 64
_SEALS = fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW | fcntl.F_SEAL_SEAL


class Copy(NamedTuple):
    data: bytes
    """The chunk without its unused end, where another session's old data may still lie."""
    capacity: int
    complete: bool


def usable_sizes(size: int, page_size: int) -> tuple[int, int]:
    """The wished sizes of the memory and its pages if they are possible, or else the defaults."""
    size, page_size = min(size or DEFAULT_SIZE, MAX_SIZE), page_size or DEFAULT_PAGE_SIZE
    if page_size not in PAGE_SIZES or size % page_size:
        return DEFAULT_SIZE, DEFAULT_PAGE_SIZE
    return size, page_size


def create_file(size: int) -> int:
    """Sealed, since touching a mapping that the other side has shrunk would kill this process."""
    fd = os.memfd_create("perfetto_shmem", os.MFD_CLOEXEC | os.MFD_ALLOW_SEALING)
    os.ftruncate(fd, size)
    fcntl.fcntl(fd, fcntl.F_ADD_SEALS, _SEALS)
    return fd


class SharedMemory:
    """Its methods are the service's side. The producer's is ChunkWriter."""

    def __init__(self, mapping: mmap.mmap, page_size: int) -> None:
        self.mapping = mapping
        self.page_size = page_size
        self.pages = len(mapping) // page_size
        self._words = Words(memoryview(mapping).cast("I"))

    @classmethod
    def attach(cls, fd: int, page_size: int) -> Self:
        return cls(mmap.mmap(fd, 0), page_size)

    @classmethod
    def adopt(cls, fd: int, page_size: int) -> Self:
        """Attach to memory that an untrusted producer made."""
        if fcntl.fcntl(fd, fcntl.F_GET_SEALS) & _SEALS != _SEALS:
            raise ValueError("it is not sealed against resizing")
        size = os.fstat(fd).st_size
        if usable_sizes(size, page_size) != (size, page_size):
            raise ValueError(f"{size} bytes in pages of {page_size} is not a usable size")
        return cls.attach(fd, page_size)

    def close(self) -> None:
        del self._words
        self.mapping.close()

    def take(self, page: int, index: int) -> Copy | None:
        """Copy a complete chunk out and free it. None if there is no such chunk."""
        if page >= self.pages:
            return None
        word = self._move(page, index, COMPLETE, READING)
        if word is None:
            return None
        start, capacity = self._locate(page, word, index)
        data = self.mapping[start : start + capacity]
        self.mapping[start : start + chunks.HEADER.size] = bytes(chunks.HEADER.size)
        self._move(page, index, READING, FREE)
        count = chunks.HEADER.unpack_from(data)[2] & chunks.COUNT_MASK
        return Copy(data[: end_of_fragments(data, chunks.HEADER.size, count)], capacity, True)

    def scrape(self) -> Iterator[Copy]:
        """Copy the chunks that are not committed yet, and leave them as they are."""
        for page in range(self.pages):
            word = self._words.load(page * self.page_size)
            for index in range(_chunk_count(word)):
                state = word >> 2 * index & 3
                if state not in (WRITING, COMPLETE):
                    continue
                start, capacity = self._locate(page, word, index)
                # The count is read first: the fragments before the last are final by then.
                counted = self._words.load(start + 4)
                readable = (counted >> 16 & chunks.COUNT_MASK) - (state == WRITING)
                if readable > 0:
                    data = (
                        self.mapping[start : start + 4]
                        + counted.to_bytes(4, "little")
                        + self.mapping[start + chunks.HEADER.size : start + capacity]
                    )
                    end = end_of_fragments(data, chunks.HEADER.size, readable)
                    yield Copy(data[:end], capacity, state == COMPLETE)

    def _locate(self, page: int, word: int, index: int) -> tuple[int, int]:
        capacity = (self.page_size - PAGE_HEADER) // _chunk_count(word) & ~3
        return page * self.page_size + PAGE_HEADER + index * capacity, capacity

    def _move(self, page: int, index: int, old: int, new: int) -> int | None:
        """Change a chunk's state. Returns the page's word as it was, or None if that failed."""
        offset = page * self.page_size
        for _ in range(_SWAP_ATTEMPTS):
            word = self._words.load(offset)
            if index >= _chunk_count(word) or word >> 2 * index & 3 != old:
                return None
            changed = word & ~(3 << 2 * index) | new << 2 * index
            if self._words.swap(offset, word, changed if changed & _STATES_MASK else 0):
                return word
        return None


def _chunk_count(word: int) -> int:
    return _CHUNKS_BY_LAYOUT[word >> _LAYOUT_SHIFT & 7]
