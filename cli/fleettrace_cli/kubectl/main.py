"""The plugin's entry point."""

import io
import signal
import sys

from fleettrace_cli.kubectl import command_line


def main() -> int:
    _set_up_output()
    args = command_line.parse(sys.argv[1:] or ["--help"])
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        from fleettrace_cli.running import exit_code_of  # It would slow --help.

        return exit_code_of(lambda: args.run(args))
    except KeyboardInterrupt:  # It came while the libraries loaded.
        return 128 + signal.SIGINT


def _set_up_output() -> None:
    """Escape what the output's encoding lacks. On Windows, a pipe has an 8-bit code page."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")
