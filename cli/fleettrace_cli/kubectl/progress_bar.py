"""Shows how far some work has come: as a bar on a terminal, and otherwise in a few lines."""

import contextlib
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from fleettrace_cli import output

_QUIET_TIME = 1.0
"""Work that ends within so many seconds shows nothing."""
_LINES_A_STEP = 4

Show = Callable[[str, float | None], None]
"""It takes the present step, and the share of it that is done if that is known."""


@contextlib.contextmanager
def shown(place: str) -> Iterator[Show]:
    console, began = Console(stderr=True), time.monotonic()
    step_column = TextColumn("{task.description}", markup=False)
    columns = step_column, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    last: tuple[str, int | None] = "", None

    def show(step: str, share: float | None) -> None:
        nonlocal last
        if time.monotonic() < began + _QUIET_TIME:
            return
        line = output.printable(f"{place}: {step}")
        now = line, None if share is None else int(share * _LINES_A_STEP)
        if not console.is_terminal:
            if now != last:
                output.say(line + f" ({share or 0:.0%})" * (share is not None))
        elif line != last[0]:
            for task in bar.task_ids:
                bar.remove_task(task)
            bar.add_task(line, total=None if share is None else 100)
            bar.start()
        elif share is not None:
            bar.update(bar.task_ids[0], completed=100 * share)
        last = now

    try:
        yield show
    finally:
        if bar.task_ids:
            bar.stop()
