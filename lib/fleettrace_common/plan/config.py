"""Builds Perfetto's TraceConfig from a session's spec."""

from fleettrace.api import scalars
from fleettrace.api.base import SpecError
from fleettrace.api.spec import DEFAULT_DURATION, Spec
from fleettrace_common.plan import sources
from fleettrace_common.plan.limits import UNLIMITED, Limits, over_limit
from fleettrace_common.plan.nodes import Selection
from fleettrace_common.sources import configs, otel
from fleettrace_common.traces.messages import TraceConfig

LONGEST_STOP = 120
"""The most seconds from a session's end to its last packet: the longest flush plus stop."""

LONGEST_DURATION_MS = (1 << 32) - 1
"""A TraceConfig holds no more, which is about 49 days. It is the duration of an endless session."""

_BUFFER_SIZES = (64 << 10, 1 << 40)
SMALLEST_FILE = 1 << 20
_FILE_SIZES = (SMALLEST_FILE, 1 << 40)
STREAM_FLUSH_MS = 2000
_STREAM_WRITE_MS = 1000
_RING_REFRESH_MS = 5000
_LONGEST_REFRESH_MS = 15_000
_KEEP_SECONDS = (1, 6 * 3600)


def trace_config(
    spec: Spec, nodes: Selection, limits: Limits, has_cluster: bool = True
) -> TraceConfig:
    limits.check_presets(spec)
    spec = limits.fit(spec)
    if spec.trace_config:
        config = sources.from_text(spec.trace_config, nodes)
    else:
        config = sources.from_fields(spec, nodes, has_cluster)
    sources.place_timeline(config)
    size = _within(spec.buffer_size, _BUFFER_SIZES, "spec.bufferSize")
    if not config.buffers:
        config.buffers.add(size_kb=size // 1024, fill_policy=TraceConfig.BufferConfig.RING_BUFFER)
    _check(config)
    has_spans = any(it.config.name == otel.SPANS for it in config.data_sources)
    if not has_spans and any(it.span for it in spec.triggers):
        raise SpecError("spec.triggers: a Span trigger needs the preset requests")
    config.duration_ms = _duration_ms(spec, config, limits)
    most = _within(spec.max_size, _FILE_SIZES, "spec.maxSize")
    config.max_file_size_bytes = min(most, config.max_file_size_bytes or most)
    limits.check(config, from_text=bool(spec.trace_config))
    config.ClearField("trace_all_machines")
    config.ClearField("compression")
    config.ClearField("compression_type")
    if spec.compression == "Deflate":
        config.compression_type = TraceConfig.COMPRESSION_TYPE_DEFLATE
    if spec.mode == "Stream":
        _stream(config)
    else:
        _ring(config, spec.keep)
    return config


def _check(config: TraceConfig) -> None:
    try:
        if config.trigger_config.ListFields():
            raise configs.ConfigError("trigger_config: a TraceSession has spec.triggers instead")
        configs.check(config)
        if config.deferred_start:
            raise configs.ConfigError("deferred_start: a session starts when its nodes are ready")
        if config.builtin_data_sources.disable_clock_snapshotting:
            raise configs.ConfigError(
                "builtin_data_sources.disable_clock_snapshotting: the nodes' timelines need them"
            )
        for name in ("flush_timeout_ms", "data_source_stop_timeout_ms"):
            if getattr(config, name) > LONGEST_STOP * 500:
                raise configs.ConfigError(f"{name}: it may be at most {LONGEST_STOP * 500}")
    except configs.ConfigError as error:
        raise SpecError(f"spec.traceConfig: {error}") from None


def _duration_ms(spec: Spec, config: TraceConfig, limits: Limits) -> int:
    name = "max_flight_recording" if spec.is_flight_recorder else "max_duration"
    longest = LONGEST_DURATION_MS
    if (limit := getattr(limits, name)) != UNLIMITED:
        longest = round(min(scalars.seconds(limit) * 1000, longest))
    field = "spec.duration"
    if spec.duration is None and config.duration_ms:
        field, wanted = "spec.traceConfig: duration_ms", config.duration_ms
    elif spec.duration is None and spec.is_flight_recorder:
        wanted = longest
    else:
        wanted = round(scalars.seconds(spec.duration or DEFAULT_DURATION) * 1000)
    if wanted > longest:
        shown = scalars.show_duration(wanted / 1000), scalars.show_duration(longest / 1000)
        raise over_limit(field, *shown, limits.chart_value(name))
    if wanted < 1:
        raise SpecError(f"{field}: it must be at least 1ms")
    return wanted


def _within(size: int | str, bounds: tuple[int, int], field: str) -> int:
    count = scalars.size_in_bytes(size)
    if not bounds[0] <= count <= bounds[1]:
        least, most = map(scalars.show_size, bounds)
        raise SpecError(f"{field}: it must be between {least} and {most}, not {size}")
    return count


def _stream(config: TraceConfig) -> None:
    config.write_into_file = True
    # Write and flush at least this often, so that little data is lost if the host is lost.
    write_ms, flush_ms = config.file_write_period_ms, config.flush_period_ms
    config.file_write_period_ms = min(write_ms or _STREAM_WRITE_MS, _STREAM_WRITE_MS)
    config.flush_period_ms = min(flush_ms or STREAM_FLUSH_MS, STREAM_FLUSH_MS)
    # The buffers only pass data on, and Trace Processor warns of DISCARD in a streamed trace.
    for buffer in config.buffers:
        buffer.fill_policy = TraceConfig.BufferConfig.RING_BUFFER


def _ring(config: TraceConfig, keep: str | None) -> None:
    config.ClearField("write_into_file")
    config.ClearField("file_write_period_ms")
    # The ring overwrites names that were written only once, so make the sources repeat them.
    refresh, period_ms = config.incremental_state_config, _RING_REFRESH_MS
    if keep is not None:
        if not _KEEP_SECONDS[0] <= (seconds := scalars.seconds(keep)) <= _KEEP_SECONDS[1]:
            least, most = map(scalars.show_duration, _KEEP_SECONDS)
            raise SpecError(f"spec.keep: it must be between {least} and {most}, not {keep}")
        # A history holds one period more than it must, and the names take room in each.
        period_ms = min(max(round(seconds * 1000 / 20), 1000), _LONGEST_REFRESH_MS)
    refresh.clear_period_ms = refresh.clear_period_ms or period_ms
    config.flush_period_ms = config.flush_period_ms or min(period_ms, _RING_REFRESH_MS)
