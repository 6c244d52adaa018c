"""Answer one question about a stored trace, and store the answer. The operator starts this."""

import asyncio
import contextlib
import hashlib
import os
import tempfile
import time
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from fleettrace.api.status import Artifact
from fleettrace.summary import Summary
from fleettrace_analysis import reader
from fleettrace_cli.errors import CommandError
from fleettrace_cli.stored import answers
from fleettrace_cli.stored.trace import Trace, absent_hosts
from fleettrace_common.runtime import daemon
from fleettrace_common.stores.answers import PROGRESS, REFUSED, RESULT, AnswerJob, Result, Step
from fleettrace_common.stores.folders import Folder, MissingFileError, StoreError

_PROGRESS_PERIOD = 1.0
_STORE_TIMEOUT = 30.0
"""For how many seconds a store that fails is tried again."""
_LONGEST_MESSAGE = 3000

_Result = TypeVar("_Result")


def main(argv: list[str]) -> int:
    flags = daemon.parser("answer", __doc__)
    for flag, metavar, summary in (
        ("--job", "FILE", "the file with the question, the trace's files and the store"),
        ("--directory", "DIR", "the directory for the trace and its answer"),
        ("--result", "FILE", "the file that says why there is no answer"),
    ):
        flags.add_argument(flag, metavar=metavar, type=Path, required=True, help=summary)
    args = flags.parse_args(argv)
    job = AnswerJob.model_validate_json(args.job.read_bytes())
    with tempfile.TemporaryDirectory(dir=args.directory) as directory:
        try:
            asyncio.run(_answer(job, Path(directory)))
        except (CommandError, StoreError, OSError) as error:
            cause = "the store fails: " * isinstance(error, StoreError) + str(error)
            message = cause.replace(directory + os.sep, "").encode()[:_LONGEST_MESSAGE]
            args.result.write_text(message.decode(errors="ignore"), "utf-8")
            return REFUSED
    return 0


class _InStore(Trace):
    """The answer is made in a thread, while the event loop talks to the store."""

    def __init__(self, job: AnswerJob, directory: Path) -> None:
        super().__init__(job.files, absent_hosts(job.files, job.hosts), lambda: directory)
        self.step = Step(message="starting")
        self._folder = Folder(job.store, job.namespace)
        self._loop = asyncio.get_running_loop()
        self._reading = 0

    def beside(self, file: Artifact, name: str) -> bytes | None:
        return self._wait(partial(self._folder.get, self._folder.beside(file.url, f"{name}.json")))

    def download(self, file: Artifact) -> Path:
        path = self.directory / f"trace{f'-host-{file.host}' * bool(file.host)}.pftrace"
        if self._wait(partial(self._fetch, file, path)) != file.sha256:
            raise CommandError(f"{file.url} is not what was stored: its SHA-256 has changed")
        return path

    def summary(self, request: str | None = None) -> Summary:
        return answers.analyzed(self, request, renew=True)

    def note_reading(self, done: int, size: int) -> None:
        self._reading += not done
        self._show(f"analysing the trace, in reading {self._reading}", done, size)

    async def _fetch(self, file: Artifact, path: Path) -> str:
        digest, name = hashlib.sha256(), file.url.removeprefix(self._folder.url(""))
        of = f" of host {file.host}" * bool(file.host)
        try:
            with path.open("wb") as content:
                async for piece in self._folder.read(name):
                    content.write(piece)
                    digest.update(piece)
                    self._show(f"fetching the trace{of}", content.tell(), file.size_bytes)
        except MissingFileError:
            raise CommandError(f"{file.url} has just expired, or was deleted") from None
        return digest.hexdigest()

    def _show(self, message: str, done: int, size: int) -> None:
        self.step = Step(message=message, percent=min(100 * done // max(size, 1), 100))

    def _wait(self, request: Callable[[], Awaitable[_Result]]) -> _Result:
        return asyncio.run_coroutine_threadsafe(_retried(request), self._loop).result()


async def _answer(job: AnswerJob, directory: Path) -> None:
    trace, folder = _InStore(job, directory), Folder(job.store, job.namespace).below(job.folder)
    (made := directory / "answer").mkdir()
    reporting = asyncio.create_task(_keep_reporting(trace, folder))
    try:
        with reader.watched(trace.note_reading):
            await asyncio.to_thread(answers.write, trace, job.question, made)
        trace.step = Step(message="storing the answer")
        result = Result(
            artifacts=[
                await _retried(partial(folder.put_file, it.name, it))
                for it in sorted(made.iterdir())
            ]
        )
    finally:
        reporting.cancel()
    await _retried(partial(folder.put, RESULT, result.model_dump_json().encode()))


async def _keep_reporting(trace: _InStore, folder: Folder) -> None:
    reported = None
    while True:
        await asyncio.sleep(_PROGRESS_PERIOD)
        if (step := trace.step) != reported:
            with contextlib.suppress(StoreError):
                await folder.put(PROGRESS, step.model_dump_json().encode())
                reported = step


async def _retried(request: Callable[[], Awaitable[_Result]]) -> _Result:
    """A transfer may take as long as the pod's own deadline allows."""
    deadline = None
    while True:
        try:
            return await request()
        except StoreError:
            deadline = deadline or time.monotonic() + _STORE_TIMEOUT
            if time.monotonic() > deadline:
                raise
        await asyncio.sleep(1)
