"""Checks that the host supports a TraceConfig. Planning runs this too, so sessions fail early."""

import re

from google.protobuf.unknown_fields import UnknownFieldSet

from fleettrace_common.traces.messages import TraceConfig

MAX_BUFFERS = 128
DEFAULT_TIMEOUT_MS = 5000
"""How long a flush or a stop waits for an answer, unless the config says otherwise."""

TriggerConfig = TraceConfig.TriggerConfig

_LONGEST_NAME = 1024
_DAY_MS = 86_400_000
_DEFAULT_WRITE_MS = 5000
_SHORTEST_WRITE_MS = 100
_UNSUPPORTED = "fleettrace does not support this field"

HONOURED = frozenset(
    {
        "buffers",
        "builtin_data_sources",
        "compression",
        "compression_type",
        "data_source_stop_timeout_ms",
        "data_sources",
        "deferred_start",
        "duration_ms",
        "fflush_post_write",
        "file_write_period_ms",
        "flush_period_ms",
        "flush_timeout_ms",
        "incremental_state_config",
        "max_file_size_bytes",
        "producers",
        "trace_all_machines",
        "trace_attributes",
        "trace_uuid_lsb",
        "trace_uuid_msb",
        "trigger_config",
        "unique_session_name",
        "write_flush_mode",
        "write_into_file",
    }
)

# These fields are accepted and ignored. They concern Android, the client or the internals of
# Perfetto's service, and do not change the trace.
WITHOUT_EFFECT = frozenset(
    {
        "allow_user_build_tracing",
        "android_report_config",
        "bugreport_filename",
        "bugreport_score",
        "cmd_trace_start_delay",
        "enable_extra_guardrails",
        "experimental_trace_buffer_v2_compaction",
        "guardrail_overrides",
        "incident_report_config",
        "notify_traceur",
        "prefer_suspend_clock_for_duration",
        "priority_boost",
        "statsd_logging",
        "statsd_metadata",
    }
)


class ConfigError(ValueError):
    """A TraceConfig is refused. The message starts with the field."""


def check(config: TraceConfig) -> None:
    for field, value in config.ListFields():
        # The stock client sets some messages without putting anything into them.
        empty = hasattr(value, "ByteSize") and not value.ByteSize()
        if field.name not in HONOURED | WITHOUT_EFFECT and value and not empty:
            raise ConfigError(f"{field.name}: {_UNSUPPORTED}")
    if len(unknown := UnknownFieldSet(config)):
        raise ConfigError(f"field {unknown[0].field_number}: it is newer than this fleettrace")
    if config.compression.HasField("zstd") and not config.compression.HasField("deflate"):
        raise ConfigError("compression.zstd: fleettrace compresses with deflate only")
    if config.builtin_data_sources.enable_concurrent_session_events:
        raise ConfigError(f"builtin_data_sources.enable_concurrent_session_events: {_UNSUPPORTED}")
    # protobuf returns bytes for a string field that is not valid UTF-8.
    name: object = config.unique_session_name
    if not isinstance(name, str) or len(name) > _LONGEST_NAME:
        raise ConfigError(
            f"unique_session_name: it must be UTF-8, of at most {_LONGEST_NAME} letters"
        )
    _check_triggers(config)
    if not 0 < len(config.buffers) <= MAX_BUFFERS:
        raise ConfigError(f"buffers: there must be 1 to {MAX_BUFFERS}")
    for index, buffer in enumerate(config.buffers):
        if not buffer.size_kb:
            raise ConfigError(f"buffers[{index}].size_kb: it must be above 0")
    for index, source in enumerate(config.data_sources):
        try:
            _check_source(config, source)
        except ConfigError as error:
            raise ConfigError(f"data_sources[{index}].{error}") from None


def _check_source(config: TraceConfig, source: TraceConfig.DataSource) -> None:
    if not source.config.name:
        raise ConfigError("config.name: it is missing")
    if source.config.HasField("protovm_config"):
        raise ConfigError(f"config.protovm_config: {_UNSUPPORTED}")
    buffer_index(config, source)
    for pattern in source.producer_name_regex_filter:
        _check_pattern(pattern, "producer_name_regex_filter")


def _check_triggers(config: TraceConfig) -> None:
    settings = config.trigger_config
    mode = trigger_mode(config)
    if len(UnknownFieldSet(settings)) or (settings.triggers and not mode):
        raise ConfigError("trigger_config.trigger_mode: it is missing or unknown")
    if settings.use_clone_snapshot_if_available and settings.trigger_mode != settings.STOP_TRACING:
        raise ConfigError("trigger_config.use_clone_snapshot_if_available: it needs STOP_TRACING")
    if not mode:
        return
    if not settings.trigger_timeout_ms:
        raise ConfigError("trigger_config.trigger_timeout_ms: it must be above 0")
    if config.duration_ms:
        raise ConfigError("duration_ms: with triggers, trigger_timeout_ms takes its place")
    if config.write_into_file and mode != TriggerConfig.START_TRACING:
        raise ConfigError("write_into_file: it goes only with START_TRACING triggers")
    names = set()
    for index, trigger in enumerate(settings.triggers):
        field = f"trigger_config.triggers[{index}]"
        if trigger.name in names:
            raise ConfigError(f"{field}.name: {trigger.name!r} is given twice")
        names.add(trigger.name)
        _check_pattern(trigger.producer_name_regex, f"{field}.producer_name_regex")


def _check_pattern(pattern: str, field: str) -> None:
    try:
        re.fullmatch(pattern, "")  # A pattern that is not UTF-8 is bytes, and fails here.
    except (re.error, TypeError, OverflowError, RecursionError) as error:
        raise ConfigError(f"{field}: {pattern!r}: {error}") from None


def trigger_mode(config: TraceConfig) -> int:
    if config.trigger_config.use_clone_snapshot_if_available:
        return TriggerConfig.CLONE_SNAPSHOT
    return config.trigger_config.trigger_mode


def buffer_index(config: TraceConfig, source: TraceConfig.DataSource) -> int:
    """Return the index of the buffer that this data source writes to."""
    if name := source.config.target_buffer_name:
        names = [buffer.name for buffer in config.buffers]
        if name not in names:
            raise ConfigError(f"config.target_buffer_name: no buffer is named {name!r}")
        return names.index(name)
    if source.config.target_buffer >= len(config.buffers):
        raise ConfigError(
            f"config.target_buffer: it is {source.config.target_buffer}, "
            f"but the last buffer is {len(config.buffers) - 1}"
        )
    return source.config.target_buffer


def is_compressed(config: TraceConfig) -> bool:
    return (
        config.compression.HasField("deflate")
        or config.compression_type == TraceConfig.COMPRESSION_TYPE_DEFLATE
    )


def write_period_ms(config: TraceConfig) -> int:
    return max(config.file_write_period_ms or _DEFAULT_WRITE_MS, _SHORTEST_WRITE_MS)


def streams(config: TraceConfig) -> bool:
    """Return whether the buffers only pass data on to a file while the session records.

    A write period that is never meant to pass, such as Perfetto's customary 1000000000, asks
    instead for a file that is the buffers' content at the stop.
    """
    period = config.file_write_period_ms
    outlasts_session = config.duration_ms and period > max(config.duration_ms, _DEFAULT_WRITE_MS)
    return config.write_into_file and period < _DAY_MS and not outlasts_session


def flush_period_ms(config: TraceConfig) -> int:
    """Return how often producers are asked to flush, or 0 for never.

    Unless the config sets a period, a session that writes into a file flushes as often as it
    writes, and by default at most every 5 s.
    """
    mode = config.write_flush_mode
    if config.flush_period_ms or not config.write_into_file or mode == config.WRITE_FLUSH_DISABLED:
        return config.flush_period_ms
    least = 0 if mode == config.WRITE_FLUSH_ENABLED else _DEFAULT_WRITE_MS
    return max(write_period_ms(config), least)
