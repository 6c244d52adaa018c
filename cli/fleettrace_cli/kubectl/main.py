"""The plugin's entry point. It loads the commands only after the flags, so that --help is quick."""

import io
import signal
import sys

from fleettrace_cli.kubectl import flags

_INTERRUPTED = 128 + signal.SIGINT


def main() -> int:
    _set_up_output()
    args = flags.parsers()[""].parse_args(sys.argv[1:] or ["--help"])
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        from fleettrace_cli.kubectl import commands

        return commands.run(args)
    except KeyboardInterrupt:
        return _INTERRUPTED


def _set_up_output() -> None:
    """Escape what the output's encoding lacks. On Windows, a pipe has an 8-bit code page."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")
