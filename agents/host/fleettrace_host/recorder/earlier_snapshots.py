"""Analyses the newest snapshots that a flight recorder's earlier hosts left without a summary."""

import asyncio
import contextlib
import logging
import shutil
from pathlib import Path

from fleettrace.api.status import HANDOVER, Analysis, Artifact
from fleettrace.report import Checkpoint, Report
from fleettrace_common.plan.job import WAITING_SNAPSHOTS, Store
from fleettrace_common.stores.folders import REPORT, SUMMARY, TRACE, Folder, StoreError
from fleettrace_host.recorder.summaries import Summaries

log = logging.getLogger(__name__)

_RETRIES = (2, 10, 60, 300)


class EarlierSnapshots:
    def __init__(
        self, artifacts: list[Artifact], store: Store, directory: Path, summaries: Summaries
    ) -> None:
        self.artifacts = artifacts
        self._store = store
        self._directory = directory
        self._summaries = summaries
        numbers = [n for n, it in enumerate(artifacts, 1) if it.trigger != HANDOVER]
        self._numbers = numbers[::-1][:WAITING_SNAPSHOTS]
        self._checkpoints: dict[int, Checkpoint] = {}

    @property
    def analysis(self) -> Analysis | None:
        """That of the newest, if this host has made it."""
        newest = self._checkpoints.get(self._numbers[0]) if self._numbers else None
        if newest and newest.analysis:
            return newest.analysis.model_copy(update={"snapshot": self._numbers[0]})
        return None

    async def analyze(self) -> None:
        """One at a time, and only while no other trace is analysed, so the disk has room."""
        for number in self._numbers if self._summaries.is_on else ():
            for pause in _RETRIES:
                await self._summaries.idle.wait()
                try:
                    await self._add(number)
                    break
                except (StoreError, OSError, ValueError) as error:
                    log.warning("cannot fetch the earlier snapshot %d: %s", number, error)
                    shutil.rmtree(self._directory / str(number), ignore_errors=True)
                    await asyncio.sleep(pause)

    async def _add(self, number: int) -> None:
        artifact, directory = self.artifacts[number - 1], self._directory / str(number)
        path = artifact.url.removeprefix(f"{self._store.url.rstrip('/')}/").rpartition("/")[0]
        folder = Folder(self._store, path)
        if await folder.exists(SUMMARY):
            return
        report = Report.model_validate_json(await folder.get(REPORT) or b"")
        directory.mkdir(parents=True, exist_ok=True)
        with (directory / TRACE).open("wb") as file:
            async with contextlib.aclosing(folder.read(TRACE)) as pieces:
                async for piece in pieces:
                    await asyncio.to_thread(file.write, piece)
        checkpoint = Checkpoint(report=report, size=artifact.size_bytes, final=True, stored=True)
        self._checkpoints[number] = checkpoint
        self._summaries.add(directory, checkpoint, folder)
