"""The memory that a producer shares with its service: making it, and attaching to it."""

import fcntl
import mmap
import os
from typing import Self

from fleettrace.shm._reading import ChunkReader

DEFAULT_SIZE = 256 << 10
MAX_SIZE = 32 << 20
DEFAULT_PAGE_SIZE = 4 << 10
PAGE_SIZES = (4 << 10, 8 << 10, 16 << 10, 32 << 10, 64 << 10)

_SEALS = fcntl.F_SEAL_SHRINK | fcntl.F_SEAL_GROW | fcntl.F_SEAL_SEAL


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
    """`chunks` is the service's side of it. The producer's is ChunkWriter."""

    def __init__(self, mapping: mmap.mmap, page_size: int) -> None:
        self.mapping = mapping
        self.page_size = page_size
        self.pages = len(mapping) // page_size
        self.chunks = ChunkReader(memoryview(mapping), page_size)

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
        del self.chunks
        self.mapping.close()
