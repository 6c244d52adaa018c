"""The data sources that the probes offer. Each is loaded only when a session first starts it.

The sources and Perfetto's messages take a fifth of the process's memory, and most nodes are idle.
"""

import importlib

from fleettrace.producer import DataSource, TraceWriter

CLASSES = {
    "linux.ftrace": ("ftrace.source", "FtraceSource"),
    "linux.sys_stats": ("sys_stats", "SysStatsSource"),
    "linux.process_stats": ("process_stats", "ProcessStatsSource"),
    "k8s.containers": ("containers.source", "ContainersSource"),
    "k8s.calls": ("calls.source", "CallsSource"),
    "linux.system_info": ("system_info", "SystemInfoSource"),
}
"""Each source's module and class, by its name. Each must obey `namespace_of` its config."""


def load(name: str) -> type[DataSource]:
    module, class_name = CLASSES[name]
    found: type[DataSource] = getattr(
        importlib.import_module(f"{__package__}.{module}"), class_name
    )
    return found


def on_demand(name: str, **settings: object) -> type[DataSource]:
    """Return a class that makes the real source's objects. `settings` go into the real class."""

    def new(_: type, config: bytes, writer: TraceWriter) -> DataSource:
        real = load(name)
        for key, value in settings.items():
            setattr(real, key, value)
        return real(config, writer)

    members = {"name": name, "keeps_to_namespace": True, "__new__": new}
    return type("OnDemand", (DataSource,), members)
