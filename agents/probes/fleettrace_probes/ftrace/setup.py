"""Creates a tracefs instance and configures it from an FtraceConfig, ready to be switched on."""

import contextlib
import os
import re
import select
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from fleettrace_common.traces.messages import FtraceConfig, FtraceStats
from fleettrace_probes.ftrace import formats, pid_namespace, selection, symbols, tracefs
from fleettrace_probes.ftrace._decoder import Tasks
from fleettrace_probes.ftrace.programs import Programs, names_functions
from fleettrace_probes.ftrace.reader import Pages, Reader, clock_offset
from fleettrace_probes.scope import rules
from fleettrace_probes.scope._censor import Censor
from fleettrace_probes.scope.census import Census

_DEFAULT_BUFFER_KB = 8192
_ALL_BUFFERS_KB = 256 << 10
"""The limit for one session over all CPUs. This is kernel memory, outside any container's limit."""
_MOST_NAMED = 8
_FIRST_WITH_WATERMARKS = (6, 9)
"""Perfetto does not rely on earlier kernels to wake a reader at buffer_percent either."""


class Setup(contextlib.ExitStack):
    """One session's tracefs instance and reader. Creating and closing it block, so use a thread."""

    def __init__(
        self,
        config: FtraceConfig,
        *,
        events_required: bool = False,
        only_namespace: str | None = None,
        host_root: Path = Path("/"),
    ) -> None:
        super().__init__()
        self.shortfalls: list[str] = []
        """What cannot be recorded, and makes the session Degraded."""
        self.notes: list[str] = []
        self.stats = FtraceStats()
        """Lists the events that are unknown or could not be enabled, for the trace."""
        try:
            self.instance = self._new_instance()
            self.buffer_size = self._size_buffers(config) * 1024
            self.local_ids = self._census = None
            if pid_namespace.is_nested():
                self.local_ids = pid_namespace.LocalIds(self._new_instance())
            if only_namespace:
                forks = self._new_instance()
                self._census = Census(only_namespace, host_root, forks, self.local_ids)
            self.tasks = Tasks(self.local_ids.table if self.local_ids else None)
            self.reader = self._make_reader(config, events_required)
            self.watermark = self._watch_buffers(config.drain_buffer_percent)
            """If drain_buffer_percent is in use, this is readable while a buffer is that full."""
        except BaseException:
            self.close()
            raise

    def _new_instance(self) -> tracefs.Instance:
        return self.enter_context(contextlib.closing(tracefs.Instance()))

    def _size_buffers(self, config: FtraceConfig) -> int:
        wanted = config.buffer_size_kb or _DEFAULT_BUFFER_KB
        if config.buffer_size_lower_bound:
            wanted = max(wanted, _DEFAULT_BUFFER_KB)
        size = min(wanted, _ALL_BUFFERS_KB // (os.cpu_count() or 1))
        if size < config.buffer_size_kb:
            self.shortfalls.append(f"buffer_size_kb is cut to {size}, for {_ALL_BUFFERS_KB} in all")
        self.instance.write("buffer_size_kb", str(size))
        return size

    def _make_reader(self, config: FtraceConfig, events_required: bool) -> Reader:
        available = formats.parse_available((tracefs.root() / "available_events").read_text())
        chosen = selection.select(config, available)
        enabled = list(self._enable(chosen.events))
        self.stats.unknown_ftrace_events.extend(chosen.unknown)
        # A pasted config lists the events of many kernels, and expects to get those that exist.
        absent = self.shortfalls if events_required or not enabled else self.notes
        absent += _listed("the kernel has no event", chosen.unknown)
        absent += _listed("disable_generic_events leaves out", chosen.disabled)
        if config.syscall_events and all(it.group != selection.SYSCALLS for it in available):
            self.shortfalls.append("syscall_events needs a kernel with CONFIG_FTRACE_SYSCALLS")
        else:
            absent += _listed("the kernel has no system call", chosen.unknown_syscalls)
        if config.atrace_apps:
            absent.append("atrace_apps has no effect, since only Android has atrace")
        table = self._load_symbols(enabled) if config.symbolize_ksyms else None
        programs = Programs(
            enabled,
            compact=config.compact_sched.enabled or not config.compact_sched.HasField("enabled"),
            generic=not config.disable_generic_events,
            dense=config.denser_generic_event_encoding
            or not config.HasField("denser_generic_event_encoding"),
            symbolize=table is not None,
            syscalls=chosen.syscalls,
            throttle_rss=config.throttle_rss_stat,
            print_filter=selection.print_filter(config),
        )
        reader = Reader(self.instance, programs, self.tasks, _strings(), table)
        if self._census:
            reader.before_decoding = _censoring(reader.pages, enabled, self._census)
        elif local_ids := self.local_ids:
            reader.before_decoding = lambda _: local_ids.update()
        return reader

    def _load_symbols(self, enabled: list[formats.Format]) -> symbols.Symbols | None:
        if not symbols.are_visible():
            self.notes.append(
                "symbolize_ksyms: this node hides the addresses in /proc/kallsyms from the probes, "
                "so kernel functions have numbers and no names"
            )
            return None
        if not any(map(names_functions, enabled)):
            return None
        table = symbols.load()
        if table.truncated:
            self.notes.append("symbolize_ksyms: the kernel has too many functions to name them all")
        return table

    def _watch_buffers(self, percent: int) -> select.epoll | None:
        if not percent:
            return None
        release = os.uname().release
        if tuple(map(int, re.findall(r"\d+", release)[:2])) < _FIRST_WITH_WATERMARKS:
            self.notes.append(
                f"drain_buffer_percent needs Linux 6.9 or later, and this is {release}, "
                "so the buffers are only read periodically"
            )
            return None
        self.instance.write("buffer_percent", str(min(percent, 100)))
        watermark = self.enter_context(select.epoll())
        for pipe in self.instance.pipes.values():
            watermark.register(pipe, select.EPOLLIN)
        return watermark

    def _enable(self, events: list[formats.EventName]) -> Iterator[formats.Format]:
        failures = []
        for event in events:
            try:
                described = formats.parse_format(
                    event, self.instance.read(f"events/{event}/format")
                )
                if self._census and not rules.allow(described):
                    raise ValueError("it cannot be kept to one namespace")
                if event == formats.PRINT:
                    self._copy_markers()
                else:
                    self.instance.write(f"events/{event}/enable", "1")
            except (OSError, ValueError) as error:
                self.stats.failed_ftrace_events.append(str(event))
                failures.append(f"{event} ({getattr(error, 'strerror', error)})")
            else:
                yield described
        self.shortfalls += _listed("cannot enable", failures)

    def _copy_markers(self) -> None:
        """Have the kernel copy into this instance what apps write to the node's trace_marker."""
        try:
            self.instance.write("options/copy_trace_marker", "1")
        except FileNotFoundError:
            self.shortfalls.append(
                "ftrace/print: this kernel cannot copy markers to an instance; that needs "
                f"Linux 6.16 or later, and this is {os.uname().release}"
            )


def _censoring(
    pages: Pages, enabled: Sequence[formats.Format], census: Census
) -> Callable[[int], None]:
    censor = Censor(pages.layout, {it.id: rules.of(it) for it in enabled}, census, clock_offset())

    def apply(size: int) -> None:
        census.update()
        censor.apply(pages.buffer, size)

    return apply


def _listed(what: str, names: Sequence[str]) -> list[str]:
    """Return one message with the first few names, or no message if there are no names."""
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return [f"{what} {', '.join(names[:_MOST_NAMED])}{more}"] if names else []


def _strings() -> dict[int, bytes]:
    try:
        return formats.parse_strings(
            (tracefs.root() / "printk_formats").read_text(errors="replace")
        )
    except OSError:
        return {}
