"""Starts the kubectl plugin. The wheel has its modules in the folder `lib`, beside this file."""

import importlib.util
import sys
from pathlib import Path


def main() -> int:
    _choose_modules()
    from fleettrace_cli.kubectl import main

    return main.main()


def complete() -> int:
    _choose_modules()
    from fleettrace_cli.kubectl import completion

    return completion.main()


def _choose_modules() -> None:
    """Use the `fleettrace` distribution if it is installed too, since it can analyse traces."""
    whole = importlib.util.find_spec("fleettrace_cli")
    if not (whole and whole.origin):  # A folder that an uninstall has left behind has no origin.
        sys.path.insert(0, str(Path(__file__).with_name("lib")))
