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

from fleettrace.api import scalars
from fleettrace.api.status import Artifact
from fleettrace.summary import Summary
from fleettrace_analysis import progress
from fleettrace_cli.errors import CommandError
from fleettrace_cli.stored import answers
from fleettrace_cli.stored.trace import Trace, absent_hosts
from fleettrace_common.plan.job import Store
from fleettrace_common.runtime import daemon
from fleettrace_common.stores import bundled, upkeep
from fleettrace_common.stores.answers import PROGRESS, REFUSED, RESULT, AnswerJob, Result, Step
from fleettrace_common.stores.folders import Folder, MissingFileError, StoreError

_PROGRESS_PERIOD = 1.0
_STORE_TIMEOUT = 30.0
"""For how many seconds a store that fails is tried again."""
_LONGEST_MESSAGE = 3000
_SMALL_ANSWER = 8 << 20
_MOST_USED = 0.75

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

    def beside(self, file: Artifact, name: str) -> bytes | None:
        return self._wait(partial(self._folder.get, self._folder.beside(file.url, f"{name}.json")))

    def download(self, file: Artifact) -> Path:
        path = self.directory / f"trace{f'-host-{file.host}' * bool(file.host)}.pftrace"
        if self._wait(partial(self._fetch, file, path)) != file.sha256:
            raise CommandError(f"{file.url} is not what was stored: its SHA-256 has changed")
        return path

    def summary(self, request: str | None = None) -> Summary:
        return answers.analyzed(self, request, renew=True)

    def show(self, step: str, share: float) -> None:
        self.step = Step(message=step, percent=min(int(100 * share), 100))

    async def _fetch(self, file: Artifact, path: Path) -> str:
        digest, name = hashlib.sha256(), file.url.removeprefix(self._folder.url(""))
        of = f" of host {file.host}" * bool(file.host)
        try:
            with path.open("wb") as content:
                async for piece in self._folder.read(name):
                    content.write(piece)
                    digest.update(piece)
                    self.show(f"fetching the trace{of}", content.tell() / max(file.size_bytes, 1))
        except MissingFileError:
            raise CommandError(f"{file.url} has just expired, or was deleted") from None
        return digest.hexdigest()

    def _wait(self, request: Callable[[], Awaitable[_Result]]) -> _Result:
        return asyncio.run_coroutine_threadsafe(_retried(request), self._loop).result()


async def _answer(job: AnswerJob, directory: Path) -> None:
    trace, folder = _InStore(job, directory), Folder(job.store, job.namespace).below(job.folder)
    (made := directory / "answer").mkdir()
    reporting = asyncio.create_task(_keep_reporting(trace, folder))
    try:
        with progress.watched(trace.show):
            await asyncio.to_thread(answers.write, trace, job.question, made)
        trace.step = Step(message="storing the answer")
        await require_room(job.store, sum(it.stat().st_size for it in made.iterdir()))
        result = Result(
            artifacts=[
                await _retried(partial(folder.put_file, it.name, it))
                for it in sorted(made.iterdir())
            ]
        )
    finally:
        reporting.cancel()
    await _retried(partial(folder.put, RESULT, result.model_dump_json().encode()))


async def require_room(store: Store, size: int) -> None:
    """Tables are several times as large as their trace, and must not cost a recording its room."""
    if store.bundled and size > _SMALL_ANSWER:
        usage = await _retried(partial(upkeep.usage, store))
        if usage and usage.used + size > _MOST_USED * usage.capacity:
            fault = bundled.too_full(usage, f"an answer of {scalars.show_size(size)}")
            raise CommandError(f"{fault}. Its last quarter is kept for new traces.")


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
