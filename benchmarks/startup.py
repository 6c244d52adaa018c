"""What it costs to start: the plugin's --help, and importing and connecting the SDK.

Each runs in a new process. The SDK's has no `site`, so that it is charged for every module of the
standard library that it needs.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import fleettrace
from benchmarks.measuring import medians

REPEATS = 21

_SDK = """
import os, sys, time
sys.path[:] = {path}

def measure():
    with open("/proc/self/statm") as file:
        pages = int(file.read().split()[1])
    print(time.perf_counter() * 1e3, pages * os.sysconf("SC_PAGE_SIZE") / (1 << 20))

measure()
from fleettrace import sdk
measure()
sdk.connect(socket="{socket}")
measure()
"""


def _milliseconds(*command: str | Path) -> float:
    began = time.perf_counter()
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return (time.perf_counter() - began) * 1e3


def _once(directory: str) -> dict[str, float]:
    path = [str(Path(fleettrace.__file__).parents[1]), *sys.path]
    program = _SDK.format(path=path, socket=f"{directory}/absent")
    printed = subprocess.check_output([sys.executable, "-S", "-c", program], text=True)
    bare, imported, connected = ([*map(float, it.split())] for it in printed.splitlines())
    plugin = Path(sys.executable).with_name("kubectl-fleettrace")
    return {
        "Python doing nothing, ms": _milliseconds(sys.executable, "-c", ""),
        "kubectl-fleettrace --help, ms": _milliseconds(plugin, "--help"),
        "importing the SDK, ms": imported[0] - bare[0],
        "importing the SDK, MiB": imported[1] - bare[1],
        "the first connect, ms more": connected[0] - imported[0],
        "the first connect, MiB more": connected[1] - imported[1],
    }


def main() -> None:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as directory:
        _once(directory)  # It compiles the bytecode, as an installation does.
        for name, value in medians(lambda: _once(directory), REPEATS).items():
            print(f"{name:32}{value:8.1f}")


if __name__ == "__main__":
    main()
