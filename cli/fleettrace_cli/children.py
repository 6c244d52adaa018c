"""Processes that a command starts."""

import ctypes
import signal
import subprocess
import tempfile
from typing import Any

_PR_SET_PDEATHSIG = 1


def start(command: list[str], **options: Any) -> "subprocess.Popen[bytes]":
    """Out of Ctrl-C's reach, since it must go on to finish the trace. It ends with this process."""
    return subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=_end_with_parent,  # noqa: PLW1509 - it takes no lock that a thread could hold
        **options,
    )


def socket_parent() -> str | None:
    """A UNIX socket's path is limited to about 100 bytes, which a long TMPDIR would use up."""
    return None if len(tempfile.gettempdir()) < 60 else "/tmp"


def _end_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
