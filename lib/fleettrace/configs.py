"""Which TraceConfigs the host can honour. The plan asks too, so that a session fails early."""

import re

from google.protobuf.unknown_fields import UnknownFieldSet

from fleettrace.messages import TraceConfig

MAX_BUFFERS = 128

_HONOURED = frozenset(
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
        "trace_uuid_lsb",
        "trace_uuid_msb",
        "unique_session_name",
        "write_into_file",
    }
)

# These speak to Android, to the client or about the service's insides. The trace is the same.
_WITHOUT_EFFECT = frozenset(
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
        "write_flush_mode",
    }
)


class ConfigError(ValueError):
    """A TraceConfig is refused. The message starts with the field."""


def check(config: TraceConfig) -> None:
    for field, value in config.ListFields():
        # The stock client sets some messages without putting anything into them.
        empty = hasattr(value, "ByteSize") and not value.ByteSize()
        if field.name not in _HONOURED | _WITHOUT_EFFECT and value and not empty:
            raise ConfigError(f"{field.name}: fleettrace does not support this field")
    if len(unknown := UnknownFieldSet(config)):
        raise ConfigError(f"field {unknown[0].field_number}: it is newer than this fleettrace")
    if config.compression.HasField("zstd") and not config.compression.HasField("deflate"):
        raise ConfigError("compression.zstd: fleettrace compresses with deflate only")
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
        raise ConfigError("config.protovm_config: fleettrace does not support this field")
    buffer_index(config, source)
    for pattern in source.producer_name_regex_filter:
        try:
            re.compile(pattern)
        except re.error as error:
            raise ConfigError(f"producer_name_regex_filter: {pattern!r}: {error}") from None


def buffer_index(config: TraceConfig, source: TraceConfig.DataSource) -> int:
    """Which of the config's buffers the source writes to."""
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
