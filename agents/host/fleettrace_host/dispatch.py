"""Which producers a TraceConfig asks for."""

import re
from collections.abc import Iterator

from fleettrace.messages import TraceConfig
from fleettrace_host.machines import HOST_ID, Machine


class Dispatch:
    def __init__(self, config: TraceConfig) -> None:
        self._all_machines = config.trace_all_machines
        self._entries = [(it, frozenset(it.machine_name_filter)) for it in config.data_sources]

    def entries_for(
        self, machine: Machine, producer_name: str, source_name: str
    ) -> Iterator[TraceConfig.DataSource]:
        for entry, machine_names in self._entries:
            if (
                entry.config.name == source_name
                and self._wants_machine(machine_names, machine)
                and _wants_producer(entry, producer_name)
            ):
                yield entry

    def sources_for(self, machine_name: str) -> set[str]:
        """The data sources whose filter names this machine."""
        return {entry.config.name for entry, names in self._entries if machine_name in names}

    def _wants_machine(self, names: frozenset[str], machine: Machine) -> bool:
        is_host = machine.id == HOST_ID
        if names:
            return machine.name in names or (is_host and "host" in names)
        return is_host or self._all_machines


def _wants_producer(entry: TraceConfig.DataSource, name: str) -> bool:
    names, patterns = entry.producer_name_filter, entry.producer_name_regex_filter
    if not names and not patterns:
        return True
    return name in names or any(re.fullmatch(pattern, name) for pattern in patterns)
