# cython: language_level=3, boundscheck=True, wraparound=False
"""What shared memory needs and Python lacks: atomic words, and a quick walk over fragments.

Cython compiles this module; it cannot run uncompiled.
"""

import cython
from cython.cimports.fleettrace.shm._atomics import compare_and_swap, load_acquire


@cython.cclass
class Words:
    """Atomic access to the 32-bit words of a writable buffer, by byte offset."""

    _words = cython.declare(cython.uint[::1])

    def __init__(self, words: memoryview) -> None:
        self._words = words

    def load(self, offset: cython.Py_ssize_t) -> int:
        return int(load_acquire(cython.address(self._words[offset >> 2])))

    def swap(self, offset: cython.Py_ssize_t, old: cython.uint, new: cython.uint) -> bool:
        return bool(compare_and_swap(cython.address(self._words[offset >> 2]), old, new))


def end_of_fragments(chunk: bytes, offset: cython.Py_ssize_t, count: cython.int) -> int:
    """Where `count` fragments end. The walk stops behind a size that cannot be right."""
    length: cython.Py_ssize_t = len(chunk)
    size: cython.Py_ssize_t
    byte: cython.int
    shift: cython.int
    while count > 0:
        count -= 1
        size = shift = 0
        byte = 0x80
        while byte & 0x80 and shift < 28 and offset < length:
            byte = chunk[offset]
            size |= (byte & 0x7F) << shift
            shift += 7
            offset += 1
        if byte & 0x80 or size > length - offset:
            break
        offset += size
    return int(offset)
