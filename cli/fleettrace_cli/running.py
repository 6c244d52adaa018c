"""Turns what a command of either program raises into a message and an exit code."""

import os
import signal
import sys
from collections.abc import Callable

from fleettrace.api.base import SpecError
from fleettrace_cli import output
from fleettrace_cli.errors import CommandError


def exit_code_of(command: Callable[[], int | None]) -> int:
    """Run a command. As in kubectl, every error exits with code 1."""
    try:
        exit_code = command() or 0
        sys.stdout.flush()
    except (CommandError, SpecError) as error:
        output.say(f"error: {error}")
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    return exit_code
