"""`fleettrace run` is interrupted while its disks are full."""

import hashlib
import re
import signal
import subprocess
from pathlib import Path

import pytest

from fleettrace_common.plan.job import Store
from fleettrace_common.stores.folders import Folder
from tests.support import traces
from tests.support.daemons import FLEETTRACE, until

MANIFEST = """
apiVersion: fleettrace.dev/v1alpha1
kind: TraceSession
metadata: {name: t}
spec: {mode: %s, duration: 1h, presets: [system]}
"""


class Run:
    """Its output is on the small disk. So is its scratch directory, if that path is short."""

    def __init__(self, daemons, tmp_path, small_disk, mode):
        self._inside, ballast = small_disk
        self.disk = ballast.parent
        (tmp_path / "session.yaml").write_text(MANIFEST % mode)
        self.process = daemons.spawn(
            *(*self._inside, FLEETTRACE, "run", tmp_path / "session.yaml", "-o", self.disk),
            env={"TMPDIR": str(self.disk)},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert any(line.startswith("Recording") for line in self.process.stdout)

    def seen(self, path):
        return Path(f"/proc/{self.process.pid}/root{path}")

    def fill(self):
        script = 'cat /dev/zero > "$0/more"'
        subprocess.run([*self._inside, "sh", "-c", script, self.disk], check=False)

    def end(self, pattern):
        """Returns the exit code, and the content of the trace that the output names."""
        said = self.process.communicate(timeout=30)[0]
        (path,) = re.findall(pattern, said)
        return self.process.returncode, subprocess.check_output([*self._inside, "cat", path])


@pytest.mark.parametrize(
    ("mode", "number"),
    [("Ring", signal.SIGINT), pytest.param("Stream", signal.SIGTERM, marks=pytest.mark.faults)],
)
def test_the_trace_is_delivered_in_the_room_that_was_set_aside(
    daemons, tmp_path, small_disk, mode, number
):
    run = Run(daemons, tmp_path, small_disk, mode)
    run.fill()
    run.process.send_signal(number)
    code, content = run.end("Trace:  (.*)")
    assert (code, bool(list(traces.packets(content)))) == (0, True)


@pytest.mark.faults
def test_a_trace_that_cannot_be_delivered_is_kept_and_named(daemons, tmp_path, small_disk):
    run = Run(daemons, tmp_path, small_disk, "Stream")
    (staging,) = run.seen(run.disk).glob(".recording-*")
    (staging.parent / "default").touch()  # The session's folder cannot be made.
    written = until((staging / "trace.pftrace").read_bytes)
    run.fill()
    run.process.send_signal(signal.SIGINT)
    code, content = run.end("is kept in (.*)")
    assert (code, content[: len(written)]) == (1, written)


async def test_a_store_on_the_same_disk_takes_a_file_without_a_copy(tmp_path):
    (file := tmp_path / "trace").write_bytes(b"trace")
    artifact = await Folder(Store(url=f"file://{tmp_path}"), "a/b").put_file("trace", file)
    assert (tmp_path / "a/b/trace").samefile(file)
    assert (artifact.size_bytes, artifact.sha256) == (5, hashlib.sha256(b"trace").hexdigest())
