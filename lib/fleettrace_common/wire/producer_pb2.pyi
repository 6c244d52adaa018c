from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Descriptor(_message.Message):
    __slots__ = ("name", "will_notify_on_stop", "will_notify_on_start", "handles_incremental_state_clear", "id", "no_flush", "keeps_to_namespace")
    NAME_FIELD_NUMBER: _ClassVar[int]
    WILL_NOTIFY_ON_STOP_FIELD_NUMBER: _ClassVar[int]
    WILL_NOTIFY_ON_START_FIELD_NUMBER: _ClassVar[int]
    HANDLES_INCREMENTAL_STATE_CLEAR_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    NO_FLUSH_FIELD_NUMBER: _ClassVar[int]
    KEEPS_TO_NAMESPACE_FIELD_NUMBER: _ClassVar[int]
    name: str
    will_notify_on_stop: bool
    will_notify_on_start: bool
    handles_incremental_state_clear: bool
    id: int
    no_flush: bool
    keeps_to_namespace: bool
    def __init__(self, name: _Optional[str] = ..., will_notify_on_stop: _Optional[bool] = ..., will_notify_on_start: _Optional[bool] = ..., handles_incremental_state_clear: _Optional[bool] = ..., id: _Optional[int] = ..., no_flush: _Optional[bool] = ..., keeps_to_namespace: _Optional[bool] = ...) -> None: ...

class SourceConfig(_message.Message):
    __slots__ = ("name", "target_buffer", "trace_duration_ms", "tracing_session_id", "only_namespace")
    NAME_FIELD_NUMBER: _ClassVar[int]
    TARGET_BUFFER_FIELD_NUMBER: _ClassVar[int]
    TRACE_DURATION_MS_FIELD_NUMBER: _ClassVar[int]
    TRACING_SESSION_ID_FIELD_NUMBER: _ClassVar[int]
    ONLY_NAMESPACE_FIELD_NUMBER: _ClassVar[int]
    name: str
    target_buffer: int
    trace_duration_ms: int
    tracing_session_id: int
    only_namespace: str
    def __init__(self, name: _Optional[str] = ..., target_buffer: _Optional[int] = ..., trace_duration_ms: _Optional[int] = ..., tracing_session_id: _Optional[int] = ..., only_namespace: _Optional[str] = ...) -> None: ...

class Hello(_message.Message):
    __slots__ = ("page_size_hint", "memory_size_hint", "producer_name", "scraping", "provides_memory", "sdk_version")
    class Scraping(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        SCRAPING_DEFAULT: _ClassVar[Hello.Scraping]
        SCRAPING_ON: _ClassVar[Hello.Scraping]
        SCRAPING_OFF: _ClassVar[Hello.Scraping]
    SCRAPING_DEFAULT: Hello.Scraping
    SCRAPING_ON: Hello.Scraping
    SCRAPING_OFF: Hello.Scraping
    PAGE_SIZE_HINT_FIELD_NUMBER: _ClassVar[int]
    MEMORY_SIZE_HINT_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_NAME_FIELD_NUMBER: _ClassVar[int]
    SCRAPING_FIELD_NUMBER: _ClassVar[int]
    PROVIDES_MEMORY_FIELD_NUMBER: _ClassVar[int]
    SDK_VERSION_FIELD_NUMBER: _ClassVar[int]
    page_size_hint: int
    memory_size_hint: int
    producer_name: str
    scraping: Hello.Scraping
    provides_memory: bool
    sdk_version: str
    def __init__(self, page_size_hint: _Optional[int] = ..., memory_size_hint: _Optional[int] = ..., producer_name: _Optional[str] = ..., scraping: _Optional[_Union[Hello.Scraping, str]] = ..., provides_memory: _Optional[bool] = ..., sdk_version: _Optional[str] = ...) -> None: ...

class Welcome(_message.Message):
    __slots__ = ("uses_provided_memory", "direct_patching", "inline_chunks", "pid")
    USES_PROVIDED_MEMORY_FIELD_NUMBER: _ClassVar[int]
    DIRECT_PATCHING_FIELD_NUMBER: _ClassVar[int]
    INLINE_CHUNKS_FIELD_NUMBER: _ClassVar[int]
    PID_FIELD_NUMBER: _ClassVar[int]
    uses_provided_memory: bool
    direct_patching: bool
    inline_chunks: bool
    pid: int
    def __init__(self, uses_provided_memory: _Optional[bool] = ..., direct_patching: _Optional[bool] = ..., inline_chunks: _Optional[bool] = ..., pid: _Optional[int] = ...) -> None: ...

class Registration(_message.Message):
    __slots__ = ("source",)
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    source: Descriptor
    def __init__(self, source: _Optional[_Union[Descriptor, _Mapping]] = ...) -> None: ...

class Registered(_message.Message):
    __slots__ = ("error",)
    ERROR_FIELD_NUMBER: _ClassVar[int]
    error: str
    def __init__(self, error: _Optional[str] = ...) -> None: ...

class Unregistration(_message.Message):
    __slots__ = ("name",)
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class Writer(_message.Message):
    __slots__ = ("writer_id", "target_buffer")
    WRITER_ID_FIELD_NUMBER: _ClassVar[int]
    TARGET_BUFFER_FIELD_NUMBER: _ClassVar[int]
    writer_id: int
    target_buffer: int
    def __init__(self, writer_id: _Optional[int] = ..., target_buffer: _Optional[int] = ...) -> None: ...

class Notification(_message.Message):
    __slots__ = ("instance_id",)
    INSTANCE_ID_FIELD_NUMBER: _ClassVar[int]
    instance_id: int
    def __init__(self, instance_id: _Optional[int] = ...) -> None: ...

class Threads(_message.Message):
    __slots__ = ("tids",)
    TIDS_FIELD_NUMBER: _ClassVar[int]
    tids: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, tids: _Optional[_Iterable[int]] = ...) -> None: ...

class Triggers(_message.Message):
    __slots__ = ("names", "pod_uid")
    NAMES_FIELD_NUMBER: _ClassVar[int]
    POD_UID_FIELD_NUMBER: _ClassVar[int]
    names: _containers.RepeatedScalarFieldContainer[str]
    pod_uid: str
    def __init__(self, names: _Optional[_Iterable[str]] = ..., pod_uid: _Optional[str] = ...) -> None: ...

class Commit(_message.Message):
    __slots__ = ("chunks", "patches", "flush_id", "losses", "shortfalls", "flow_ends", "gaps", "notes", "firings")
    class Chunk(_message.Message):
        __slots__ = ("page", "index", "target_buffer", "data", "incomplete", "capacity")
        PAGE_FIELD_NUMBER: _ClassVar[int]
        INDEX_FIELD_NUMBER: _ClassVar[int]
        TARGET_BUFFER_FIELD_NUMBER: _ClassVar[int]
        DATA_FIELD_NUMBER: _ClassVar[int]
        INCOMPLETE_FIELD_NUMBER: _ClassVar[int]
        CAPACITY_FIELD_NUMBER: _ClassVar[int]
        page: int
        index: int
        target_buffer: int
        data: bytes
        incomplete: bool
        capacity: int
        def __init__(self, page: _Optional[int] = ..., index: _Optional[int] = ..., target_buffer: _Optional[int] = ..., data: _Optional[bytes] = ..., incomplete: _Optional[bool] = ..., capacity: _Optional[int] = ...) -> None: ...
    class Patches(_message.Message):
        __slots__ = ("target_buffer", "writer_id", "chunk_id", "patches", "more_to_come")
        class Patch(_message.Message):
            __slots__ = ("offset", "data")
            OFFSET_FIELD_NUMBER: _ClassVar[int]
            DATA_FIELD_NUMBER: _ClassVar[int]
            offset: int
            data: bytes
            def __init__(self, offset: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...
        TARGET_BUFFER_FIELD_NUMBER: _ClassVar[int]
        WRITER_ID_FIELD_NUMBER: _ClassVar[int]
        CHUNK_ID_FIELD_NUMBER: _ClassVar[int]
        PATCHES_FIELD_NUMBER: _ClassVar[int]
        MORE_TO_COME_FIELD_NUMBER: _ClassVar[int]
        target_buffer: int
        writer_id: int
        chunk_id: int
        patches: _containers.RepeatedCompositeFieldContainer[Commit.Patches.Patch]
        more_to_come: bool
        def __init__(self, target_buffer: _Optional[int] = ..., writer_id: _Optional[int] = ..., chunk_id: _Optional[int] = ..., patches: _Optional[_Iterable[_Union[Commit.Patches.Patch, _Mapping]]] = ..., more_to_come: _Optional[bool] = ...) -> None: ...
    class Loss(_message.Message):
        __slots__ = ("target_buffer", "cause", "count", "size")
        class Cause(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
            __slots__ = ()
            PRODUCER_FULL: _ClassVar[Commit.Loss.Cause]
            RELAY_FULL: _ClassVar[Commit.Loss.Cause]
            KERNEL_FULL: _ClassVar[Commit.Loss.Cause]
            UNREADABLE: _ClassVar[Commit.Loss.Cause]
            FLOW_ENDS: _ClassVar[Commit.Loss.Cause]
        PRODUCER_FULL: Commit.Loss.Cause
        RELAY_FULL: Commit.Loss.Cause
        KERNEL_FULL: Commit.Loss.Cause
        UNREADABLE: Commit.Loss.Cause
        FLOW_ENDS: Commit.Loss.Cause
        TARGET_BUFFER_FIELD_NUMBER: _ClassVar[int]
        CAUSE_FIELD_NUMBER: _ClassVar[int]
        COUNT_FIELD_NUMBER: _ClassVar[int]
        SIZE_FIELD_NUMBER: _ClassVar[int]
        target_buffer: int
        cause: Commit.Loss.Cause
        count: int
        size: int
        def __init__(self, target_buffer: _Optional[int] = ..., cause: _Optional[_Union[Commit.Loss.Cause, str]] = ..., count: _Optional[int] = ..., size: _Optional[int] = ...) -> None: ...
    class Gap(_message.Message):
        __slots__ = ("target_buffer", "writer_id", "first_chunk_id", "chunks", "packets", "size")
        TARGET_BUFFER_FIELD_NUMBER: _ClassVar[int]
        WRITER_ID_FIELD_NUMBER: _ClassVar[int]
        FIRST_CHUNK_ID_FIELD_NUMBER: _ClassVar[int]
        CHUNKS_FIELD_NUMBER: _ClassVar[int]
        PACKETS_FIELD_NUMBER: _ClassVar[int]
        SIZE_FIELD_NUMBER: _ClassVar[int]
        target_buffer: int
        writer_id: int
        first_chunk_id: int
        chunks: int
        packets: int
        size: int
        def __init__(self, target_buffer: _Optional[int] = ..., writer_id: _Optional[int] = ..., first_chunk_id: _Optional[int] = ..., chunks: _Optional[int] = ..., packets: _Optional[int] = ..., size: _Optional[int] = ...) -> None: ...
    class Shortfall(_message.Message):
        __slots__ = ("target_buffer", "message")
        TARGET_BUFFER_FIELD_NUMBER: _ClassVar[int]
        MESSAGE_FIELD_NUMBER: _ClassVar[int]
        target_buffer: int
        message: str
        def __init__(self, target_buffer: _Optional[int] = ..., message: _Optional[str] = ...) -> None: ...
    class FlowEnd(_message.Message):
        __slots__ = ("target_buffer", "timestamp", "name", "passing", "ending")
        TARGET_BUFFER_FIELD_NUMBER: _ClassVar[int]
        TIMESTAMP_FIELD_NUMBER: _ClassVar[int]
        NAME_FIELD_NUMBER: _ClassVar[int]
        PASSING_FIELD_NUMBER: _ClassVar[int]
        ENDING_FIELD_NUMBER: _ClassVar[int]
        target_buffer: int
        timestamp: int
        name: bytes
        passing: _containers.RepeatedScalarFieldContainer[int]
        ending: _containers.RepeatedScalarFieldContainer[int]
        def __init__(self, target_buffer: _Optional[int] = ..., timestamp: _Optional[int] = ..., name: _Optional[bytes] = ..., passing: _Optional[_Iterable[int]] = ..., ending: _Optional[_Iterable[int]] = ...) -> None: ...
    class Firing(_message.Message):
        __slots__ = ("target_buffer", "name", "cause", "pod_uid", "pod", "subject", "pid", "age_ms")
        TARGET_BUFFER_FIELD_NUMBER: _ClassVar[int]
        NAME_FIELD_NUMBER: _ClassVar[int]
        CAUSE_FIELD_NUMBER: _ClassVar[int]
        POD_UID_FIELD_NUMBER: _ClassVar[int]
        POD_FIELD_NUMBER: _ClassVar[int]
        SUBJECT_FIELD_NUMBER: _ClassVar[int]
        PID_FIELD_NUMBER: _ClassVar[int]
        AGE_MS_FIELD_NUMBER: _ClassVar[int]
        target_buffer: int
        name: str
        cause: str
        pod_uid: str
        pod: str
        subject: str
        pid: int
        age_ms: int
        def __init__(self, target_buffer: _Optional[int] = ..., name: _Optional[str] = ..., cause: _Optional[str] = ..., pod_uid: _Optional[str] = ..., pod: _Optional[str] = ..., subject: _Optional[str] = ..., pid: _Optional[int] = ..., age_ms: _Optional[int] = ...) -> None: ...
    CHUNKS_FIELD_NUMBER: _ClassVar[int]
    PATCHES_FIELD_NUMBER: _ClassVar[int]
    FLUSH_ID_FIELD_NUMBER: _ClassVar[int]
    LOSSES_FIELD_NUMBER: _ClassVar[int]
    SHORTFALLS_FIELD_NUMBER: _ClassVar[int]
    FLOW_ENDS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    NOTES_FIELD_NUMBER: _ClassVar[int]
    FIRINGS_FIELD_NUMBER: _ClassVar[int]
    chunks: _containers.RepeatedCompositeFieldContainer[Commit.Chunk]
    patches: _containers.RepeatedCompositeFieldContainer[Commit.Patches]
    flush_id: int
    losses: _containers.RepeatedCompositeFieldContainer[Commit.Loss]
    shortfalls: _containers.RepeatedCompositeFieldContainer[Commit.Shortfall]
    flow_ends: _containers.RepeatedCompositeFieldContainer[Commit.FlowEnd]
    gaps: _containers.RepeatedCompositeFieldContainer[Commit.Gap]
    notes: _containers.RepeatedCompositeFieldContainer[Commit.Shortfall]
    firings: _containers.RepeatedCompositeFieldContainer[Commit.Firing]
    def __init__(self, chunks: _Optional[_Iterable[_Union[Commit.Chunk, _Mapping]]] = ..., patches: _Optional[_Iterable[_Union[Commit.Patches, _Mapping]]] = ..., flush_id: _Optional[int] = ..., losses: _Optional[_Iterable[_Union[Commit.Loss, _Mapping]]] = ..., shortfalls: _Optional[_Iterable[_Union[Commit.Shortfall, _Mapping]]] = ..., flow_ends: _Optional[_Iterable[_Union[Commit.FlowEnd, _Mapping]]] = ..., gaps: _Optional[_Iterable[_Union[Commit.Gap, _Mapping]]] = ..., notes: _Optional[_Iterable[_Union[Commit.Shortfall, _Mapping]]] = ..., firings: _Optional[_Iterable[_Union[Commit.Firing, _Mapping]]] = ...) -> None: ...

class Command(_message.Message):
    __slots__ = ("start", "stop", "memory", "flush", "setup", "clear_incremental_state")
    class Instance(_message.Message):
        __slots__ = ("instance_id", "config", "remaining_ms")
        INSTANCE_ID_FIELD_NUMBER: _ClassVar[int]
        CONFIG_FIELD_NUMBER: _ClassVar[int]
        REMAINING_MS_FIELD_NUMBER: _ClassVar[int]
        instance_id: int
        config: SourceConfig
        remaining_ms: int
        def __init__(self, instance_id: _Optional[int] = ..., config: _Optional[_Union[SourceConfig, _Mapping]] = ..., remaining_ms: _Optional[int] = ...) -> None: ...
    class Memory(_message.Message):
        __slots__ = ("page_size_kb",)
        PAGE_SIZE_KB_FIELD_NUMBER: _ClassVar[int]
        page_size_kb: int
        def __init__(self, page_size_kb: _Optional[int] = ...) -> None: ...
    class Instances(_message.Message):
        __slots__ = ("instance_ids", "flush_id", "flush_flags")
        INSTANCE_IDS_FIELD_NUMBER: _ClassVar[int]
        FLUSH_ID_FIELD_NUMBER: _ClassVar[int]
        FLUSH_FLAGS_FIELD_NUMBER: _ClassVar[int]
        instance_ids: _containers.RepeatedScalarFieldContainer[int]
        flush_id: int
        flush_flags: int
        def __init__(self, instance_ids: _Optional[_Iterable[int]] = ..., flush_id: _Optional[int] = ..., flush_flags: _Optional[int] = ...) -> None: ...
    START_FIELD_NUMBER: _ClassVar[int]
    STOP_FIELD_NUMBER: _ClassVar[int]
    MEMORY_FIELD_NUMBER: _ClassVar[int]
    FLUSH_FIELD_NUMBER: _ClassVar[int]
    SETUP_FIELD_NUMBER: _ClassVar[int]
    CLEAR_INCREMENTAL_STATE_FIELD_NUMBER: _ClassVar[int]
    start: Command.Instance
    stop: Command.Instance
    memory: Command.Memory
    flush: Command.Instances
    setup: Command.Instance
    clear_incremental_state: Command.Instances
    def __init__(self, start: _Optional[_Union[Command.Instance, _Mapping]] = ..., stop: _Optional[_Union[Command.Instance, _Mapping]] = ..., memory: _Optional[_Union[Command.Memory, _Mapping]] = ..., flush: _Optional[_Union[Command.Instances, _Mapping]] = ..., setup: _Optional[_Union[Command.Instance, _Mapping]] = ..., clear_incremental_state: _Optional[_Union[Command.Instances, _Mapping]] = ...) -> None: ...
