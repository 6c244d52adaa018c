"""Reads and writes the files in one session's folder of a store."""

import asyncio
import contextlib
import hashlib
import logging
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from obstore.store import ObjectStore

from fleettrace.api.status import Artifact
from fleettrace_common import checksums
from fleettrace_common.plan.job import Store
from fleettrace_common.stores import clients, s3_copy
from fleettrace_common.stores.s3_copy import StoredPart

if TYPE_CHECKING:
    from obstore import GetOptions, ObjectMeta  # They exist only in the type stubs.

log = logging.getLogger(__name__)

TRACE = "trace.pftrace"
REPORT = "report.json"
SUMMARY = "summary.json"
ANSWERS = "_answers"
"""The subfolder, beside a trace, of what was made from it. No name or prefix can be this."""

_PAGE = 1000
_PARTS_AT_ONCE = 4
_SMALLEST_PART = 8 << 20
_MOST_PARTS = 10_000
_LONGEST_PAUSE = 10.0
_SLOW = 10.0
_ABORTING_TIME = 3.0

_Result = TypeVar("_Result")


class StoreError(Exception):
    """A request to the store failed. A retry may help."""


class MissingFileError(StoreError):
    """The store has no such file."""


class Folder:
    """A folder in a store. Its methods raise StoreError. A file appears whole, or not at all."""

    def __init__(self, store: Store, path: str) -> None:
        self.store = store
        self._path = path
        self._client: ObjectStore | None = None
        self._last_progress = 0.0

    def url(self, name: str) -> str:
        return f"{self.store.url.rstrip('/')}/{self._path}/{name}"

    def beside(self, url: str, name: str) -> str:
        """Return the name, in this folder, of a file that is next to the one at `url`."""
        return f"{url.removeprefix(self.url('')).rpartition('/')[0]}/{name}"

    def below(self, subfolder: str) -> "Folder":
        return Folder(self.store, f"{self._path}/{subfolder}")

    async def put(self, name: str, content: bytes) -> None:
        with self._using() as client:
            await client.put_async(f"{self._path}/{name}", content, use_multipart=False)

    async def put_stream(self, name: str, pieces: AsyncIterator[bytes], size: int) -> Artifact:
        digest, sent = hashlib.sha256(), 0

        async def hashed(advanced: Callable[[], None]) -> AsyncIterator[bytes]:
            nonlocal sent
            async for piece in pieces:
                await asyncio.to_thread(digest.update, piece)
                sent += len(piece)
                advanced()
                yield piece
            if sent != size:
                raise StoreError(f"{name} has {sent} bytes, and should have {size}")

        if size <= _SMALLEST_PART:
            await self.put(name, b"".join([piece async for piece in hashed(self._advance)]))
        else:
            with self._using() as client:
                await self._in_parts(
                    lambda advanced: client.put_async(
                        f"{self._path}/{name}",
                        hashed(advanced),
                        chunk_size=max(_SMALLEST_PART, size // _MOST_PARTS + 1),
                        max_concurrency=_PARTS_AT_ONCE,
                    )
                )
        return Artifact(url=self.url(name), size_bytes=size, sha256=digest.hexdigest())

    async def join(self, name: str, file: Path, parts: Sequence[StoredPart]) -> Artifact | None:
        """Store a file whose start this folder has in `parts`, without sending those again.

        Returns None if the store cannot do that, or it would gain little.
        """
        size = file.stat().st_size
        pieces = s3_copy.plan((it._replace(key=f"{self._path}/{it.key}") for it in parts), size)
        try:
            if not s3_copy.is_worth_it(self.store, pieces):
                return None
            key = f"{self._path}/{name}"
            joining = self._in_parts(partial(s3_copy.join, self.store, key, file, pieces))
            _, digest = await asyncio.gather(joining, asyncio.to_thread(checksums.sha256, file))
            with self._using() as client:
                if (stored := (await client.head_async(key))["size"]) != size:
                    raise StoreError(f"it has {stored} bytes, and should have {size}")
        except (OSError, StoreError) as error:
            log.warning("cannot join the parts of %s, so it is sent whole: %s", name, error)
            return None
        return Artifact(url=self.url(name), size_bytes=size, sha256=digest)

    async def put_file(self, name: str, file: Path) -> Artifact:
        """The file must not change afterwards, since a store on the same disk shares it."""
        if self._link(name, file):
            digest = await asyncio.to_thread(checksums.sha256, file)
            return Artifact(url=self.url(name), size_bytes=file.stat().st_size, sha256=digest)

        async def pieces() -> AsyncIterator[bytes]:
            with file.open("rb", buffering=0) as content:
                while piece := await asyncio.to_thread(content.read, _SMALLEST_PART):
                    yield piece

        return await self.put_stream(name, pieces(), file.stat().st_size)

    def _link(self, name: str, file: Path) -> bool:
        """Unlike a copy, a hard link needs no room."""
        scheme, _, path = self.url(name).partition("://")
        if scheme == "file":
            with contextlib.suppress(OSError):
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                Path(path).hardlink_to(file)
                return True
        return False

    async def get(self, name: str) -> bytes | None:
        with self._using() as client:
            try:
                found = await client.get_async(f"{self._path}/{name}")
            except FileNotFoundError:
                return None
            return bytes(await found.bytes_async())

    async def exists(self, name: str) -> bool:
        with self._using() as client:
            try:
                await client.head_async(f"{self._path}/{name}")
            except FileNotFoundError:
                return False
            return True

    async def read(self, name: str, offset: int = 0) -> AsyncGenerator[bytes, None]:
        with self._using():
            client = clients.connect(self.store, reading=True)
            options: GetOptions = {"range": {"offset": offset}} if offset else {}
            try:
                found = await client.get_async(f"{self._path}/{name}", options=options)
            except FileNotFoundError as error:
                raise MissingFileError(clients.cause(error)) from error
            async for piece in found.stream(min_chunk_size=1 << 20):
                yield bytes(piece)

    async def files(self, subfolder: str = "") -> AsyncGenerator[tuple[str, "ObjectMeta"], None]:
        """Yield each file's name in this folder, and what the store knows of it."""
        with self._using() as client:
            async for page in client.list_async(f"{self._path}/{subfolder}", chunk_size=_PAGE):
                for it in page:
                    yield it["path"].removeprefix(f"{self._path}/"), it

    async def delete(self, names: Sequence[str]) -> None:
        with self._using() as client:
            await clients.delete(self.store, client, [f"{self._path}/{it}" for it in names])

    async def clear(self, subfolder: str) -> None:
        await self.delete([name async for name, _ in self.files(subfolder)])

    async def retry(
        self,
        action: Callable[[], Awaitable[_Result]],
        deadline: float | None,
        tell: Callable[[str], None],
    ) -> _Result:
        """Retry `action` until it succeeds, and raise StoreError once `deadline` has passed.

        `deadline` is on the monotonic clock, and None means no limit. `tell` is called with a
        message whenever an attempt fails or stalls.
        """
        pause, cause = 0.5, "it is too slow"
        try:
            async with asyncio.timeout(deadline and deadline - time.monotonic()):
                while True:
                    try:
                        return await self._watching(action, tell)
                    except StoreError as error:
                        cause = str(error)
                    log.warning("cannot store in %s: %s", self.store.url, cause)
                    tell(cause)
                    await asyncio.sleep(pause)
                    pause = min(pause * 2, _LONGEST_PAUSE)
        except TimeoutError:
            raise StoreError(cause) from None

    insist = retry
    """Another name for `retry`, kept for compatibility."""

    async def _watching(
        self, action: Callable[[], Awaitable[_Result]], tell: Callable[[str], None]
    ) -> _Result:
        self._advance()
        attempt = asyncio.ensure_future(action())
        try:
            while not (await asyncio.wait([attempt], timeout=1))[0]:
                if time.monotonic() - self._last_progress > _SLOW:
                    tell(f"it is slow, and has taken nothing for over {_SLOW:g}s")
            return attempt.result()
        finally:
            if attempt.cancel():  # The process may end next, and an upload must be aborted first.
                await asyncio.wait([attempt], timeout=_ABORTING_TIME)

    async def _in_parts(self, upload: Callable[[Callable[[], None]], Awaitable[object]]) -> None:
        """Run a multipart upload, which calls its argument between its parts.

        An upload is aborted if it fails, but not if it is cancelled, and its parts would then stay
        in the store. So when this is cancelled, it makes the upload fail at its next part.
        """
        is_wanted = True

        def advanced() -> None:
            if not is_wanted:
                raise StoreError("the upload was cancelled")
            self._advance()

        uploading = asyncio.gather(upload(advanced), return_exceptions=True)
        try:
            (result,) = await asyncio.shield(uploading)
        except asyncio.CancelledError:
            is_wanted = False
            await asyncio.wait([uploading], timeout=_ABORTING_TIME)
            raise
        if isinstance(result, BaseException):
            raise result

    def _advance(self) -> None:
        self._last_progress = time.monotonic()

    @contextlib.contextmanager
    def _using(self) -> Iterator["ObjectStore"]:
        try:
            self._client = self._client or clients.connect(self.store)
            yield self._client
        except clients.FAULTS as error:
            self._client = None
            raise StoreError(clients.cause(error)) from error
