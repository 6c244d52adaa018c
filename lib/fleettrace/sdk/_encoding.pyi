from collections.abc import Callable

from fleettrace.sdk.tracks import Thread, Track

class Sequence:
    dropped: int
    dropped_bytes: int
    undescribed: list[Thread]
    flow_ends: list[tuple[int, str, list[int], list[int]]]
    def __init__(
        self,
        write: Callable[[bytes], bool | None],
        written: Callable[[], None],
        categories: dict[str, bool],
        *,
        pid: int,
        uuid_base: int,
        with_arguments: bool = True,
        suffix: bytes = b"",
    ) -> None: ...
    def attach(self) -> None: ...
    def detach(self) -> None: ...
    def describe(self, track: Track) -> bool: ...
    def renew(self) -> None: ...
