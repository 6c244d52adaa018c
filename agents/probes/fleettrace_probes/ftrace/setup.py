"""From an FtraceConfig to an instance that is ready to be switched on."""

import contextlib
import os
from collections.abc import Iterator

from fleettrace.messages import FtraceConfig, FtraceStats
from fleettrace_probes.ftrace import formats, nesting, tracefs
from fleettrace_probes.ftrace._decoder import Tasks
from fleettrace_probes.ftrace.programs import Programs
from fleettrace_probes.ftrace.reading import Reader

_DEFAULT_BUFFER_KB = 8192
_ALL_BUFFERS_KB = 256 << 10
"""For one session, over all CPUs. It is the kernel's memory, and no container's limit counts it."""
_MOST_NAMED = 5

_HONOURED = frozenset(
    {
        "buffer_size_kb",
        "buffer_size_lower_bound",
        "compact_sched",
        "disable_generic_events",
        "drain_period_ms",
        "ftrace_events",
        # These only tune how the stock probes work.
        "denser_generic_event_encoding",
        "drain_buffer_percent",
        "ksyms_mem_policy",
    }
)


class Setup(contextlib.ExitStack):
    """Making and closing it both wait for the kernel, so they belong in a thread."""

    def __init__(self, config: FtraceConfig) -> None:
        super().__init__()
        self.shortfalls = [
            f"{field.name} is not supported"
            for field, value in config.ListFields()
            if value and field.name not in _HONOURED
        ]
        self.stats = FtraceStats()
        """The events that are missing, as the trace tells of them."""
        try:
            self.instance = self.enter_context(contextlib.closing(tracefs.Instance()))
            self.buffer_size = self._size_buffers(config) * 1024
            self.local_ids = None
            if nesting.is_nested():
                second = self.enter_context(contextlib.closing(tracefs.Instance()))
                self.local_ids = nesting.LocalIds(second)
            self.tasks = Tasks(self.local_ids.table if self.local_ids else None)
            programs = Programs(
                self._enable(config),
                compact=config.compact_sched.enabled
                or not config.compact_sched.HasField("enabled"),
                generic=not config.disable_generic_events,
            )
            self.reader = Reader(self.instance, programs, self.tasks, _strings())
            self.reader.before_decoding = self.local_ids.update if self.local_ids else None
        except BaseException:
            self.close()
            raise

    def _size_buffers(self, config: FtraceConfig) -> int:
        wanted = config.buffer_size_kb or _DEFAULT_BUFFER_KB
        if config.buffer_size_lower_bound:
            wanted = max(wanted, _DEFAULT_BUFFER_KB)
        size = min(wanted, _ALL_BUFFERS_KB // (os.cpu_count() or 1))
        if size < config.buffer_size_kb:
            self.shortfalls.append(f"buffer_size_kb is cut to {size}, for {_ALL_BUFFERS_KB} in all")
        self.instance.write("buffer_size_kb", str(size))
        return size

    def _enable(self, config: FtraceConfig) -> Iterator[formats.Format]:
        available = formats.parse_available((tracefs.root() / "available_events").read_text())
        events, unknown = formats.select(map(str, config.ftrace_events), available)
        failures = []
        for event in events:
            try:
                described = formats.parse_format(
                    event, self.instance.read(f"events/{event}/format")
                )
                if event == formats.PRINT:
                    self._copy_markers()
                else:
                    self.instance.write(f"events/{event}/enable", "1")
            except (OSError, ValueError) as error:
                self.stats.failed_ftrace_events.append(str(event))
                failures.append(f"{event} ({getattr(error, 'strerror', error)})")
            else:
                yield described
        self.stats.unknown_ftrace_events.extend(unknown)
        for what, names in (("the kernel has no event", unknown), ("cannot enable", failures)):
            if names:
                more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
                self.shortfalls.append(f"{what} {', '.join(names[:_MOST_NAMED])}{more}")

    def _copy_markers(self) -> None:
        """Apps write to the node's trace_marker, and not to this instance's."""
        try:
            self.instance.write("options/copy_trace_marker", "1")
        except FileNotFoundError:
            self.shortfalls.append("ftrace/print: this kernel cannot copy markers to an instance")


def _strings() -> dict[int, bytes]:
    try:
        return formats.parse_strings(
            (tracefs.root() / "printk_formats").read_text(errors="replace")
        )
    except OSError:
        return {}
