"""Perfetto's trace and config messages, under short names. Loading them takes about 10 MiB."""

from perfetto.protos.perfetto.trace.perfetto_trace_pb2 import (
    ClockSnapshot,
    DataSourceConfig,
    DataSourceDescriptor,
    MeminfoCounters,
    ProcessStats,
    ProcessStatsConfig,
    ProcessTree,
    SysStats,
    SysStatsConfig,
    TraceConfig,
    TracePacket,
    TraceStats,
    TracingServiceState,
    Trigger,
    VmstatCounters,
)

__all__ = [
    "ClockSnapshot",
    "DataSourceConfig",
    "DataSourceDescriptor",
    "MeminfoCounters",
    "ProcessStats",
    "ProcessStatsConfig",
    "ProcessTree",
    "SysStats",
    "SysStatsConfig",
    "TraceConfig",
    "TracePacket",
    "TraceStats",
    "TracingServiceState",
    "Trigger",
    "VmstatCounters",
]
