from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional

DESCRIPTOR: _descriptor.FileDescriptor

class HistoryTerms(_message.Message):
    __slots__ = ("session", "keep_ms", "flush_period_ms", "clear_period_ms")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    KEEP_MS_FIELD_NUMBER: _ClassVar[int]
    FLUSH_PERIOD_MS_FIELD_NUMBER: _ClassVar[int]
    CLEAR_PERIOD_MS_FIELD_NUMBER: _ClassVar[int]
    session: str
    keep_ms: int
    flush_period_ms: int
    clear_period_ms: int
    def __init__(self, session: _Optional[str] = ..., keep_ms: _Optional[int] = ..., flush_period_ms: _Optional[int] = ..., clear_period_ms: _Optional[int] = ...) -> None: ...

class HistoryCommand(_message.Message):
    __slots__ = ("note", "freeze", "read", "release", "hand_over")
    NOTE_FIELD_NUMBER: _ClassVar[int]
    FREEZE_FIELD_NUMBER: _ClassVar[int]
    READ_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    HAND_OVER_FIELD_NUMBER: _ClassVar[int]
    note: bytes
    freeze: int
    read: int
    release: int
    hand_over: bool
    def __init__(self, note: _Optional[bytes] = ..., freeze: _Optional[int] = ..., read: _Optional[int] = ..., release: _Optional[int] = ..., hand_over: _Optional[bool] = ...) -> None: ...

class HistoryState(_message.Message):
    __slots__ = ("id", "held_ms", "is_full", "size", "dropped")
    ID_FIELD_NUMBER: _ClassVar[int]
    HELD_MS_FIELD_NUMBER: _ClassVar[int]
    IS_FULL_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    id: int
    held_ms: int
    is_full: bool
    size: int
    dropped: int
    def __init__(self, id: _Optional[int] = ..., held_ms: _Optional[int] = ..., is_full: _Optional[bool] = ..., size: _Optional[int] = ..., dropped: _Optional[int] = ...) -> None: ...

class HistoryPart(_message.Message):
    __slots__ = ("id", "data", "has_more", "lost")
    ID_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    HAS_MORE_FIELD_NUMBER: _ClassVar[int]
    LOST_FIELD_NUMBER: _ClassVar[int]
    id: int
    data: bytes
    has_more: bool
    lost: int
    def __init__(self, id: _Optional[int] = ..., data: _Optional[bytes] = ..., has_more: _Optional[bool] = ..., lost: _Optional[int] = ...) -> None: ...

class ClockNote(_message.Message):
    __slots__ = ("host", "time", "remote", "reading", "error", "rate", "rate_error")
    class RemoteEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    class ReadingEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: int
        def __init__(self, key: _Optional[int] = ..., value: _Optional[int] = ...) -> None: ...
    HOST_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    REMOTE_FIELD_NUMBER: _ClassVar[int]
    READING_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    RATE_FIELD_NUMBER: _ClassVar[int]
    RATE_ERROR_FIELD_NUMBER: _ClassVar[int]
    host: int
    time: int
    remote: _containers.ScalarMap[int, int]
    reading: _containers.ScalarMap[int, int]
    error: int
    rate: float
    rate_error: float
    def __init__(self, host: _Optional[int] = ..., time: _Optional[int] = ..., remote: _Optional[_Mapping[int, int]] = ..., reading: _Optional[_Mapping[int, int]] = ..., error: _Optional[int] = ..., rate: _Optional[float] = ..., rate_error: _Optional[float] = ...) -> None: ...

class HistoryProducer(_message.Message):
    __slots__ = ("id", "pid", "uid", "name")
    ID_FIELD_NUMBER: _ClassVar[int]
    PID_FIELD_NUMBER: _ClassVar[int]
    UID_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    id: int
    pid: int
    uid: int
    name: str
    def __init__(self, id: _Optional[int] = ..., pid: _Optional[int] = ..., uid: _Optional[int] = ..., name: _Optional[str] = ...) -> None: ...
