"""Starts child processes that end when this process does.

Only Linux can end a child whose parent is killed. Elsewhere, the parent has to end it.
"""

import signal
import subprocess
import sys
import tempfile
from typing import Any

_PR_SET_PDEATHSIG = 1


def start(command: list[str], **options: Any) -> "subprocess.Popen[bytes]":
    """Start a child that Ctrl-C does not reach, so that it can finish the trace."""
    return subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=_end_with_parent,  # noqa: PLW1509 - it takes no lock that a thread could hold
        **options,
    )


def start_in_foreground(command: list[str], **options: Any) -> "subprocess.Popen[bytes]":
    """Like `start`, but the child can read this process's terminal. It ignores Ctrl-C."""
    if sys.platform == "win32":
        group = subprocess.CREATE_NEW_PROCESS_GROUP
        return subprocess.Popen(command, creationflags=group, **options)

    def prepare() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        _end_with_parent()

    return subprocess.Popen(command, preexec_fn=prepare, **options)  # noqa: PLW1509 - as above


def socket_parent() -> str | None:
    """Return the parent directory for sockets: /tmp if TMPDIR is long, or None for the default.

    The path of a UNIX socket is limited to about 100 bytes.
    """
    return None if sys.platform == "win32" or len(tempfile.gettempdir()) < 60 else "/tmp"


if sys.platform == "linux":
    import ctypes

    def _end_with_parent() -> None:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)

else:

    def _end_with_parent() -> None:
        """This system has no such setting."""
