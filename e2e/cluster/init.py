"""Being the first process of a PID namespace."""

import os
import subprocess
from pathlib import Path
from typing import Any, NoReturn


def start(log: Path, *command: str | Path, **options: Any) -> int:
    with log.open("ab") as output:
        return subprocess.Popen(command, stdout=output, stderr=output, **options).pid


def reap_forever() -> NoReturn:
    """Ends only when no child is left."""
    while True:
        os.wait()
