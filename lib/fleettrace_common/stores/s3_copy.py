"""Has S3 build a file out of the parts that it holds already, so that they are not sent again.

obstore cannot copy into a multipart upload, so this alone uses botocore. It is large, and so is
imported only for a file that gains from it.
"""

import asyncio
import contextlib
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from fleettrace_common.linux import syscalls
from fleettrace_common.plan.job import Store
from fleettrace_common.stores import clients

log = logging.getLogger(__name__)

SMALLEST = 5 << 20
"""The size of each piece but the last. S3 refuses smaller ones, and Cloudflare R2 unequal ones."""

WORTH_IT = 64 << 20
"""Sending less than this again is about as quick as loading botocore."""
_MOST_PIECES = 10_000
_AT_ONCE = 4
_UNDERSTOOD = {
    "aws_access_key_id",
    "aws_secret_access_key",
    "aws_session_token",
    "aws_region",
    "aws_endpoint",
}
"""With any other setting, such as one for encryption, only obstore writes what the user expects."""
_OF_WORKLOAD_IDENTITY = ("aws_role_", "aws_web_", "aws_container_", "aws_sts_", "aws_default_")


class StoredPart(NamedTuple):
    """An object that holds the next bytes of a file."""

    key: str
    size: int


class Piece(NamedTuple):
    """These bytes of the file. With a `source`, they are copied from that object at `offset`."""

    start: int
    end: int
    source: str | None = None
    offset: int = 0


def cut(start: int, end: int) -> Iterator[tuple[int, int]]:
    """Cut a range of the file at each multiple of SMALLEST."""
    for first in range(start - start % SMALLEST, end, SMALLEST) if start < end else ():
        yield max(first, start), min(first + SMALLEST, end)


def plan(parts: Iterable[StoredPart], size: int) -> list[Piece]:
    """Return the pieces of a file of this size. One that no part holds whole is sent again."""
    held: dict[tuple[int, int], Piece] = {}
    start = 0
    for part in parts:
        for it in cut(start, start + part.size):
            held[it] = Piece(*it, part.key, it[0] - start)
        start += part.size
    return [held.get(it) or Piece(*it) for it in cut(0, size)]


def is_worth_it(store: Store, pieces: Sequence[Piece]) -> bool:
    return (
        store.url.startswith("s3://")
        and len(pieces) <= _MOST_PIECES
        and sum(it.end - it.start for it in pieces if it.source) >= WORTH_IT
        and clients.settings(store).keys() <= _UNDERSTOOD
        and all(
            it in _UNDERSTOOD - {"aws_endpoint"} or it.startswith(_OF_WORKLOAD_IDENTITY)
            for it in map(str.lower, os.environ)
            if it.startswith("aws_") and it != "aws_ca_bundle"
        )
    )


async def join(
    store: Store, key: str, file: Path, pieces: Sequence[Piece], advanced: Callable[[], None]
) -> None:
    """Keys are below the store's URL. Raises OSError, and then the object is not made.

    `advanced` is called between the requests, in other threads. It can end the upload by raising.
    """
    from botocore.exceptions import BotoCoreError, ClientError

    bucket, _, top = store.url.removeprefix("s3://").partition("/")

    def place(name: str) -> dict[str, str]:
        return {"Bucket": bucket, "Key": f"{top.strip('/')}/{name}".lstrip("/")}

    def send(s3: Any, upload: dict[str, str], number: int, piece: Piece) -> dict[str, object]:
        advanced()
        size = piece.end - piece.start
        if piece.source:
            wanted = f"bytes={piece.offset}-{piece.offset + size - 1}"
            source = {"CopySource": place(piece.source), "CopySourceRange": wanted}
            answer = s3.upload_part_copy(**upload, PartNumber=number, **source)["CopyPartResult"]
        else:
            with file.open("rb") as content:
                body = os.pread(content.fileno(), size, piece.start)
            answer = s3.upload_part(**upload, PartNumber=number, Body=body)
        return {"PartNumber": number, "ETag": answer["ETag"]}

    def build() -> None:
        with _authorities(store) as verify:
            s3 = _client(store, verify)
            # The pool ends first, because a piece that arrives after an abort may be kept.
            with _upload(s3, place(key)) as upload, ThreadPoolExecutor(_AT_ONCE) as pool:
                sent = list(pool.map(partial(send, s3, upload), range(1, len(pieces) + 1), pieces))
                advanced()
                s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": sent})

    try:
        await asyncio.to_thread(build)
    except KeyError as error:
        raise OSError(f"the store's answer has no {error.args[0]}") from error
    except (BotoCoreError, ClientError, ValueError) as error:
        raise OSError(str(error)) from error


@contextlib.contextmanager
def _upload(s3: Any, place: dict[str, str]) -> Iterator[dict[str, str]]:
    """Begin a multipart upload, and abort it on any error, since its pieces would take room."""
    upload = place | {"UploadId": s3.create_multipart_upload(**place)["UploadId"]}
    try:
        yield upload
    except BaseException:
        try:
            s3.abort_multipart_upload(**upload)
        except Exception as error:
            log.warning("cannot abort the upload of %s: %s", place["Key"], error)
        raise


@contextlib.contextmanager
def _authorities(store: Store) -> Iterator[str | None]:
    """botocore reads a CA bundle only from a file, and a host pod can write few."""
    with os.fdopen(syscalls.memory_file("ca"), "w") as file:
        print(store.ca_bundle, file=file, flush=True)
        yield f"/proc/self/fd/{file.fileno()}" if store.ca_bundle else None


def _client(store: Store, verify: str | None) -> Any:
    import botocore.config
    import botocore.session

    settings = clients.settings(store)
    endpoint, region = settings.pop("aws_endpoint", None), settings.pop("aws_region", None)
    config = botocore.config.Config(
        connect_timeout=5,
        read_timeout=20,
        retries={"total_max_attempts": 2},
        s3={"addressing_style": "path"},
        proxies={} if store.bundled else None,
        # Not every service that speaks S3 knows AWS's newer checksums.
        request_checksum_calculation="when_required",
    )
    return botocore.session.Session().create_client(
        "s3",
        region_name=region or os.environ.get("AWS_REGION"),
        endpoint_url=endpoint,
        verify=verify,
        config=config,
        **settings,
    )
