"""Analyses the stored traces one at a time, and stores summary.json beside each.

An analysis begins only once its trace is stored, and runs in a child process, so whatever becomes
of it costs no trace. Its outcome goes into the trace's checkpoint, and is never a Problem.
"""

import asyncio
import contextlib
import json
import logging
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from fleettrace.api import scalars
from fleettrace.api.status import Analysis, AnalysisState
from fleettrace.report import Checkpoint
from fleettrace_common.plan.job import ANALYSIS_MEMORY
from fleettrace_common.runtime import waiting
from fleettrace_common.stores.folders import SUMMARY, TRACE, Folder, StoreError
from fleettrace_host.recorder import checkpoints

log = logging.getLogger(__name__)

_COMMAND = [sys.executable, "-P", "-m", "fleettrace_host.recorder.analyzer"]
_KEPT = "analyzing.pftrace"
"""The name that a trace's file has on the host's disk from its upload to its analysis's end."""
_STORE_TIMEOUT = 20.0
_LONGEST_LOG = 4000
_TERMINATING = "the host was told to terminate"


class _Failure(Exception):
    """An analysis gave no result. The message says why."""


@dataclass(eq=False)
class _Entry:
    directory: Path
    checkpoint: Checkpoint
    folder: Folder
    task: asyncio.Task[None] | None = None


class Summaries:
    def __init__(self, timeout: str, terminating: asyncio.Event) -> None:
        self._timeout = scalars.seconds(timeout)
        self._too_slow = f"it took more than {timeout} (the chart's timeouts.analysis)"
        self._terminating = terminating
        self._entries: list[_Entry] = []
        """The traces that wait for their analysis or are being analysed, oldest first."""
        self._running: _Entry | None = None
        self.idle = asyncio.Event()
        self.idle.set()
        self._spare: subprocess.Popen[bytes] | None = None

    @property
    def is_on(self) -> bool:
        return bool(self._timeout)

    def prepare(self) -> None:
        """Start the next analysis's process now, so that it loads while the trace is uploaded.

        Call it only after the recording, or the process would show in the trace.
        """
        if self._timeout and not (self._spare or self._running or self._terminating.is_set()):
            with contextlib.suppress(OSError):
                self._spare = _start()

    def add(self, directory: Path, checkpoint: Checkpoint, folder: Folder) -> None:
        """Analyse the stored trace in `directory`. The caller may delete its file at once."""
        _delete(directory / _KEPT)
        if checkpoint.analysis:
            return
        if not self._timeout:
            checkpoint.analysis = Analysis.unavailable("the chart's timeouts.analysis is 0")
        elif self._terminating.is_set():
            checkpoint.analysis = Analysis.unavailable(_TERMINATING)
        else:
            try:
                (directory / TRACE).rename(directory / _KEPT)
            except FileNotFoundError:
                # The analysis may be what killed the host, so it gets no second try.
                checkpoint.analysis = Analysis.unavailable("the host was killed meanwhile")
            except OSError as error:
                checkpoint.analysis = Analysis.unavailable(f"the disk fails: {error.strerror}")
            else:
                message = "the analysis is running"
                checkpoint.analysis = Analysis(state=AnalysisState.RUNNING, message=message)
                self._entries.append(_Entry(directory, checkpoint, folder))
                self._start_next()

    def make_room(self, most: int) -> None:
        """Give up analyses until at most this many traces are kept on the disk for them."""
        self._give_up(most, "a newer snapshot needed its room on the host's disk")

    async def finish(self) -> None:
        """Wait for the analyses that are left, unless the host is told to terminate."""
        await waiting.any_of(self.idle, self._terminating, timeout=self._timeout)
        self.close(_TERMINATING if self._terminating.is_set() else self._too_slow)

    def close(self, why: str = "the host has ended") -> None:
        self._give_up(0, why)
        if self._spare:
            with self._spare as process:
                process.kill()
            self._spare = None

    def _give_up(self, most: int, why: str) -> None:
        """The oldest go first, and the one that runs goes last."""
        while len(self._entries) > most:
            entry = min(self._entries, key=lambda it: it is self._running)
            if entry.task:
                entry.task.cancel()
            self._end(entry, Analysis.unavailable(why))

    def _start_next(self) -> None:
        """The newest trace goes first, because the session's status shows its findings."""
        if self._entries and not self._running:
            self.idle.clear()
            entry = self._running = self._entries[-1]
            entry.task = waiting.spawn(self._run(entry))

    async def _run(self, entry: _Entry) -> None:
        try:
            async with asyncio.timeout(self._timeout):
                analysis = await self._summarize(entry)
        except TimeoutError:
            analysis = Analysis.unavailable(self._too_slow)
        except StoreError as error:
            analysis = Analysis.unavailable(f"cannot store {SUMMARY}: {error}")
        except (_Failure, OSError, ValueError) as error:
            analysis = Analysis.unavailable(f"the analysis failed: {error}")
        self._end(entry, analysis)
        self._start_next()

    async def _summarize(self, entry: _Entry) -> Analysis:
        report = entry.checkpoint.report.model_dump_json()
        request = f"{json.dumps(str(entry.directory / _KEPT))}\n{report}\n".encode()
        process, self._spare = self._spare or _start(), None
        try:
            output, errors = await asyncio.to_thread(process.communicate, request)
        finally:
            process.kill()
        if code := process.returncode:
            said = errors.decode(errors="replace").strip()
            log.warning("the analysis ended with code %d: %s", code, said[-_LONGEST_LOG:])
            cause = signal.strsignal(-code) if code < 0 else said.rpartition("\n")[2]
            raise _Failure(cause or f"it ended with code {code}")
        brief, _, text = output.partition(b"\n")
        analysis, folder = Analysis.model_validate_json(brief), entry.folder
        deadline = time.monotonic() + _STORE_TIMEOUT
        await folder.retry(lambda: folder.put(SUMMARY, text), deadline, lambda _: None)
        analysis.summary_url = folder.url(SUMMARY)
        return analysis

    def _end(self, entry: _Entry, analysis: Analysis) -> None:
        log.info("%s: %s", entry.folder.url(TRACE), analysis.message)
        _delete(entry.directory / _KEPT)
        entry.checkpoint.analysis = analysis
        checkpoints.write(entry.directory, entry.checkpoint)
        self._entries.remove(entry)
        if entry is self._running:
            self._running = None
        if not self._entries:
            self.idle.set()


def _start() -> "subprocess.Popen[bytes]":
    """Unlike uvloop, Popen does not copy the page tables of the host's buffers to start a child."""
    pipe = subprocess.PIPE
    return subprocess.Popen([*_COMMAND, str(ANALYSIS_MEMORY)], stdin=pipe, stdout=pipe, stderr=pipe)


def _delete(file: Path) -> None:
    with contextlib.suppress(OSError):
        file.unlink()
