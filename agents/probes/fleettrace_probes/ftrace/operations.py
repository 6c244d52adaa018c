"""The instructions by which the decoder turns one kernel record into protobuf."""

import enum


class Kind(enum.IntEnum):
    """The decoder has these numbers as constants of its own."""

    END = 0
    LITERAL = 1
    OPEN = 2
    """Begin a nested message, whose length is filled in by the matching CLOSE."""
    CLOSE = 3
    UNSIGNED = 4
    SIGNED = 5
    PID = 6
    CHANGED_PID = 7
    """Of a task that is new or has a new name, and is to be described again."""
    DEVICE = 8
    POINTER = 9
    """Hashed, so that equal pointers show as equal but the kernel's layout stays secret."""
    STRING_POINTER = 10
    TEXT = 11
    BYTES = 12
    HEX = 13


class Place(enum.IntEnum):
    """Where the bytes of TEXT, BYTES and HEX are."""

    INLINE = 0
    REST = 1
    """From the offset to the record's end."""
    DYNAMIC = 2
    """The field holds their length and their offset in the record."""
    RELATIVE = 3
    """Likewise, but counted from the end of the field."""
