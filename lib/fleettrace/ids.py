"""Ids that every process arrives at by itself: of tracks and of flows."""

import hashlib


def stable(text: str) -> int:
    """64 bits."""
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest())
