"""Finds the traces that the stores have for a namespace, whether or not their sessions exist.

The stores are the only record, so this lists the namespace's folder and reads each trace's report.
"""

import asyncio
import functools
import logging
from collections import OrderedDict, defaultdict
from datetime import datetime
from typing import NamedTuple

from fleettrace.api.base import Model
from fleettrace.api.status import Artifact, Status
from fleettrace.report import SessionId
from fleettrace_common.plan.job import Store
from fleettrace_common.stores.folders import ANSWERS, REPORT, TRACE, Folder, StoreError
from fleettrace_operator.asking import layout
from fleettrace_operator.asking.layout import File, Place, Trace
from fleettrace_operator.asking.refusal import Refusal
from fleettrace_operator.settings import Settings
from fleettrace_operator.state.cache import Cache

log = logging.getLogger(__name__)

_MOST_REPORTS = 20_000
"""The most that one search reads in one store, and that are remembered between searches."""
_LARGEST_REPORT = 16 << 20
_READERS = 8
_TIMEOUT = 120.0


class _Node(Model):
    host: int | None = None
    recorded: bool


class _Report(Model):
    """The little that is read of a report."""

    session: SessionId
    end_time: datetime
    nodes: list[_Node]
    artifacts: list[Artifact]


class _Read(NamedTuple):
    session: SessionId
    end_time: datetime
    nodes: int
    hosts: int
    artifact: Artifact


class Found(NamedTuple):
    traces: list[Trace]
    warnings: list[str]


class Catalog:
    def __init__(self, settings: Settings, cache: Cache) -> None:
        self._settings = settings
        self._cache = cache
        self._remembered: OrderedDict[tuple[str, datetime], _Read | None] = OrderedDict()
        self._readers = asyncio.Semaphore(_READERS)

    async def search(self, namespace: str, session: str | None) -> Found:
        """A store that fails gets a warning, and does not hide the traces of the others."""
        found = Found([], [])

        async def add(name: str, store: Store) -> None:
            try:
                async with asyncio.timeout(_TIMEOUT):
                    await self._search(name, Folder(store, namespace), namespace, session, found)
            except (StoreError, TimeoutError) as error:
                if not store.has_no_bucket_yet(error):
                    why = str(error) or "it is too slow; another try goes on from here"
                    found.warnings.append(f"cannot search the store {name}: {why}")

        stores = reversed(self._settings.stores_of(namespace).items())
        distinct = {it.location: (name, it) for name, it in stores}
        await asyncio.gather(*(add(*it) for it in distinct.values()))
        return found

    async def find(self, namespace: str, wanted: str) -> Trace:
        """Return the trace with this id, or the one that has a file with this checksum."""
        name, _, digits = wanted.partition("@")
        traces, warnings = await self.search(namespace, name or None)
        for it in traces:
            if any(file.sha256.startswith(digits) for file in it.artifacts):
                return it
        if warnings:
            raise Refusal("StoreUnavailable", f"{wanted} was not found, but {warnings[0]}")
        raise Refusal("NotFound", f"no trace {wanted} is stored for the namespace {namespace}")

    async def _search(
        self, store: str, folder: Folder, namespace: str, session: str | None, found: Found
    ) -> None:
        reports, with_trace = await self._list(store, folder, session, found)
        files: defaultdict[str, list[File]] = defaultdict(list)
        hosts: dict[str, int] = {}
        waiting = iter(reports.items())

        async def read_some() -> None:
            for place, changed in waiting:
                if not (read := await self._read(folder, place, changed)):
                    found.warnings.append(f"cannot read {folder.url(f'{place.folder}/{REPORT}')}")
                elif (read.session.namespace, read.session.uid) != (namespace, place.uid):
                    continue  # Another cluster's store can lie within this namespace's folder.
                elif place.folder in with_trace:
                    url = folder.url(f"{place.folder}/{TRACE}")
                    update = {"url": url, "host": place.host or None}
                    artifact = read.artifact.model_copy(update=update)
                    file = File(place, artifact, read.session, read.end_time, read.nodes)
                    files[place.root].append(file)
                else:
                    hosts[place.root] = read.hosts

        try:
            async with asyncio.TaskGroup() as group:
                for _ in range(_READERS):
                    group.create_task(read_some())
        except* StoreError as errors:
            raise errors.exceptions[0] from None
        for root, its_files in files.items():
            live = self._cache.session(its_files[0].session.uid)
            status = live.status if live else Status()
            count = len(status.hosts or ()) or hosts.get(root, 1)
            found.traces.extend(layout.traces(store, its_files, count, status))

    async def _list(
        self, store: str, folder: Folder, session: str | None, found: Found
    ) -> tuple[dict[Place, datetime], set[str]]:
        """Return when each report was written, and the folders that have a trace."""
        reports: dict[Place, datetime] = {}
        with_trace: set[str] = set()
        is_foreign = functools.partial(self._settings.is_in_inner_store, folder.store)
        async for name, about in folder.files():
            parent, _, file = name.rpartition("/")
            if file not in (REPORT, TRACE) or f"/{ANSWERS}/" in name:
                continue
            place = Place.read(parent)
            if not place or session not in (None, place.name) or is_foreign(folder.url(name)):
                continue
            if file == TRACE:
                with_trace.add(parent)
            elif about["size"] > _LARGEST_REPORT:
                found.warnings.append(f"{folder.url(name)} is too large to read")
            else:
                reports[place] = about["last_modified"]
            if max(len(reports), len(with_trace)) > _MOST_REPORTS:
                more = f"more than {_MOST_REPORTS:,} files; name a session to see the rest"
                found.warnings.append(f"the store {store} has {more}")
                break
        wanted = (it for it in reports if it.folder in with_trace or it.folder == it.root)
        return {it: reports[it] for it in wanted}, with_trace

    async def _read(self, folder: Folder, place: Place, changed: datetime) -> _Read | None:
        name = f"{place.folder}/{REPORT}"
        key = f"{folder.store.endpoint} {folder.url(name)}", changed
        if key not in self._remembered:
            async with self._readers:
                self._remembered[key] = await asyncio.to_thread(_parsed, await folder.get(name))
        self._remembered.move_to_end(key)
        if len(self._remembered) > _MOST_REPORTS:
            self._remembered.popitem(last=False)
        return self._remembered[key]


def _parsed(text: bytes | None) -> _Read | None:
    try:
        report = _Report.model_validate_json(text or b"")
        nodes = sum(it.recorded for it in report.nodes)
        hosts = max((it.host or 1 for it in report.nodes), default=1)
        return _Read(report.session, report.end_time, nodes, hosts, report.artifacts[0])
    except (ValueError, IndexError) as error:
        log.warning("a report is not understood: %s", str(error)[:300])
        return None
