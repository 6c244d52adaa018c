"""The data sources that bring OpenTelemetry's spans and CPU profiles into a trace."""

from collections.abc import Iterable, Iterator

from fleettrace_common.traces.messages import DataSourceConfig, PerfEvents

SHORTEST_STREAM_NS = 120 * 10**9
"""A span that lasts so long is taken for a stream or a watch, and not for a slow request."""

SPANS = "otlp.spans"
PROFILES = "otel.profiles"
PERF = "linux.perf"
"""Perfetto's own source of CPU samples. The profiler offers it too."""
PROFILER_SOURCES = (PROFILES, PERF)
PROFILER_PROGRAM = "fleettrace-ebpf"

DEFAULT_FREQUENCY = 99
HIGHEST_FREQUENCY = 1000

SAFE_ATTRIBUTES = (
    "code.function",
    "code.function.name",
    "code.namespace",
    "db.collection.name",
    "db.name",
    "db.namespace",
    "db.operation",
    "db.operation.name",
    "db.response.status_code",
    "db.system",
    "db.system.name",
    "error.type",
    "exception.type",
    "http.method",
    "http.request.method",
    "http.response.status_code",
    "http.route",
    "http.status_code",
    "messaging.destination.name",
    "messaging.operation",
    "messaging.operation.name",
    "messaging.operation.type",
    "messaging.system",
    "net.peer.name",
    "net.peer.port",
    "network.protocol.name",
    "network.protocol.version",
    "peer.service",
    "rpc.grpc.status_code",
    "rpc.method",
    "rpc.response.status_code",
    "rpc.service",
    "rpc.system",
    "rpc.system.name",
    "server.address",
    "server.port",
    "thread.id",
    "thread.name",
    "url.scheme",
)
"""The attributes of spans and of their events that are always recorded."""

_ONLY_PODS = "pods="
_CPU_CLOCKS = (PerfEvents.UNKNOWN_COUNTER, PerfEvents.SW_CPU_CLOCK, PerfEvents.SW_TASK_CLOCK)
_UNSUPPORTED = ("followers", "target_installed_by", "additional_cmdline_count", "cpuid")


def is_cpu_clock(timebase: PerfEvents.Timebase) -> bool:
    return timebase.WhichOneof("event") in (None, "counter") and timebase.counter in _CPU_CLOCKS


def uses_profiler(config: DataSourceConfig) -> bool:
    return config.name in PROFILER_SOURCES and not profiler_refusal(config)


def profiler_refusal(config: DataSourceConfig) -> str | None:
    """Return why the profiler cannot serve this config at all, or None if it can."""
    perf = config.perf_event_config
    if not is_cpu_clock(perf.timebase):
        return "the profiler samples only by the CPU clock (SW_CPU_CLOCK)"
    # A config without a timebase is in Perfetto's older form, which always samples stacks.
    if (
        config.name == PERF
        and perf.HasField("timebase")
        and not perf.HasField("callstack_sampling")
    ):
        return "the profiler needs callstack_sampling, since it records no counters"
    return None


def unsupported_by_profiler(config: DataSourceConfig) -> Iterator[str]:
    """Yield a message for each part of a config that the profiler leaves out."""
    perf = config.perf_event_config
    for field, value in (*perf.ListFields(), *perf.callstack_sampling.scope.ListFields()):
        if value and field.name in (*_UNSUPPORTED, "process_shard_count"):
            yield f"{field.name} is not supported"
    if _wanted_frequency(config) > HIGHEST_FREQUENCY:
        yield f"the frequency is lowered to {HIGHEST_FREQUENCY} samples a second"


def frequency(config: DataSourceConfig) -> int:
    """Return how many samples a second the profiler takes on each CPU for this config."""
    return min(_wanted_frequency(config), HIGHEST_FREQUENCY)


def restrict_to_pods(config: DataSourceConfig, uids: Iterable[str]) -> None:
    """Tell the profiler to keep the stacks of these pods only."""
    config.legacy_config = _ONLY_PODS + ",".join(uids)


def only_pods(config: DataSourceConfig) -> frozenset[str] | None:
    """Return what `restrict_to_pods` was given, or None if every process is wanted."""
    options = str(config.legacy_config)
    uids = options.removeprefix(_ONLY_PODS)
    return None if uids == options else frozenset(uids.split(","))


def _wanted_frequency(config: DataSourceConfig) -> int:
    perf = config.perf_event_config
    if perf.timebase.period:  # For the CPU clock it is in nanoseconds.
        return max(round(1e9 / int(perf.timebase.period)), 1)
    return int(perf.timebase.frequency or perf.sampling_frequency or DEFAULT_FREQUENCY)
