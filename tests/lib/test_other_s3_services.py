"""Services whose S3 interface has rules of its own, and uploads that must be aborted."""

import asyncio
import os
import time

import pytest
from aiohttp import web

from fleettrace.api.status import Problem
from fleettrace.report import Checkpoint
from fleettrace_common.stores import parts, s3_copy, upkeep
from fleettrace_common.stores.folders import Folder, StoreError
from tests.support import buckets, busy_node
from tests.support.clients import until
from tests.support.strict_s3 import R2, Gcs, Proxy, answering, refusal

pytestmark = pytest.mark.slow

MIB = 1 << 20
LOST = Problem(reason="HostLost", message="it is gone")


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    with buckets.Bucket(tmp_path_factory.mktemp("bucket")).running() as running:
        yield running


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(s3_copy, "WORTH_IT", 10 * MIB)
    (trace := tmp_path / "trace").write_bytes(os.urandom(48 * MIB))
    return trace


def checkpoint(size):
    return Checkpoint(report=busy_node.report(b"", ""), size=size)


async def recorded(proxy, file, *sizes):
    """Return a folder that has the parts of these checkpoints, and those parts."""
    folder = Folder(proxy.store, file.parent.name)
    uploaded = parts.Parts(folder, file)
    for size in sizes:
        await folder.retry(lambda it=size: uploaded.catch_up(checkpoint(it)), None, print)
    return folder, uploaded


async def names(folder):
    return [name async for name, _ in folder.files()]


async def test_r2_joins_the_parts_of_uneven_checkpoints(bucket, file):
    async with R2(bucket).running() as r2:
        folder, uploaded = await recorded(r2, file, 7 * MIB + 1, 18 * MIB + 2, 46 * MIB + 3)
        r2.sent_bytes = 0
        assert await folder.join("trace", file, uploaded.stored)
        assert 3 * MIB < r2.sent_bytes < 3.1 * MIB, "only the last piece is sent"
        assert await folder.get("trace") == file.read_bytes()


@pytest.mark.parametrize("service", [R2, Gcs])
async def test_a_lost_hosts_parts_are_salvaged_and_deleted(bucket, file, service):
    async with service(bucket).running() as proxy:
        folder, _ = await recorded(proxy, file, 7 * MIB + 1, 29 * MIB)
        await parts.salvage(folder, LOST)
        assert await folder.get("salvaged/trace.pftrace") == file.read_bytes()[: 29 * MIB]
        assert await names(folder) == ["salvaged/report.json", "salvaged/trace.pftrace"]


async def test_a_part_that_has_grown_since_the_index_is_salvaged_up_to_the_index(bucket, file):
    async with Proxy(bucket).running() as proxy:
        folder, uploaded = await recorded(proxy, file, 7 * MIB)
        index = await folder.get("parts/index.json")
        await uploaded.catch_up(checkpoint(13 * MIB))
        assert len(await folder.get("parts/00000001")) == 5 * MIB
        await folder.put("parts/index.json", index)
        await parts.salvage(folder, LOST)
        assert await folder.get("salvaged/trace.pftrace") == file.read_bytes()[: 7 * MIB]


async def test_gcs_cannot_join_and_takes_the_whole_file(bucket, file):
    async with Gcs(bucket).running() as gcs:
        folder, uploaded = await recorded(gcs, file, 46 * MIB)
        assert await folder.join("trace", file, uploaded.stored) is None
        await folder.put_file("trace", file)
        assert await folder.get("trace") == file.read_bytes()
        assert (gcs.refused.keys(), gcs.open_uploads) == ({"UploadPartCopy"}, set())


@pytest.mark.parametrize(("service", "requests"), [(Proxy, 0), (Gcs, 41)])
async def test_files_go_one_by_one_only_without_a_bulk_delete(bucket, tmp_path, service, requests):
    async with service(bucket).running() as proxy:
        proxy.store.url += tmp_path.name
        folder, stored = Folder(proxy.store, "ns"), [str(it) for it in range(40)]
        await asyncio.gather(*(folder.put(it, b"x") for it in [*stored, "kept"]))
        await folder.delete(["missing", *stored])
        assert (await names(folder), proxy.seen["DELETE"]) == (["kept"], requests)
        assert await upkeep.delete_older(proxy.store, -60) == 1
        assert await names(folder) == []


async def test_a_delete_that_is_denied_says_so(bucket):
    async with Gcs(bucket).running() as gcs:
        gcs.answers["DELETE"] = answering(lambda: refusal(403, "AccessDenied"))
        with pytest.raises(StoreError, match="AccessDenied"):
            await Folder(gcs.store, "ns").delete(["trace"])


def denied():
    return refusal(403, "AccessDenied")


@pytest.mark.parametrize(
    ("name", "answer", "cause"),
    [
        ("UploadPartCopy", lambda: web.Response(text="<CopyPartResult/>"), "answer has no ETag"),
        ("UploadPart", web.Response, "answer has no ETag"),
        ("UploadPart", denied, "AccessDenied"),
        ("Complete", denied, "AccessDenied"),
    ],
)
async def test_a_join_that_fails_is_aborted(bucket, file, caplog, name, answer, cause):
    async with Proxy(bucket).running() as proxy:
        folder, uploaded = await recorded(proxy, file, 10 * MIB)
        proxy.answers[name] = answering(answer)
        assert await folder.join("trace", file, uploaded.stored) is None
        assert cause in caplog.text
        assert (proxy.seen["Abort"], proxy.open_uploads) == (1, set())


async def test_a_refused_abort_does_not_hide_why_a_join_failed(bucket, file, caplog):
    async with Gcs(bucket).running() as gcs:
        folder, uploaded = await recorded(gcs, file, 10 * MIB)
        gcs.answers["Abort"] = answering(denied)
        assert await folder.join("trace", file, uploaded.stored) is None
        assert "NotImplemented" in caplog.messages[-1]


@pytest.mark.parametrize("name", ["UploadPart", "Complete"])
async def test_a_whole_upload_that_fails_is_aborted(bucket, file, name):
    async with Proxy(bucket).running() as proxy:
        proxy.answers[name] = answering(denied)
        with pytest.raises(StoreError, match="AccessDenied"):
            await Folder(proxy.store, "ns").put_file("trace", file)
        assert (proxy.seen["Abort"], proxy.open_uploads) == (1, set())


@pytest.mark.parametrize("joins", [True, False])
async def test_an_upload_is_aborted_before_its_cancellation_ends(bucket, file, joins):
    async with Proxy(bucket).running() as proxy:
        folder, uploaded = await recorded(proxy, file, 10 * MIB)
        proxy.answers["UploadPart"] = answering(lambda: None, pause=0.5)

        def upload():
            if joins:
                return folder.join("trace", file, uploaded.stored)
            return folder.put_file("trace", file)

        retrying = asyncio.create_task(folder.retry(upload, None, print))
        await until(lambda: proxy.seen["UploadPart"])
        retrying.cancel()
        await asyncio.wait([retrying])
        assert retrying.cancelled()
        assert (proxy.seen["Abort"], proxy.open_uploads) == (1, set())


async def test_a_store_that_hangs_delays_the_deadline_only_briefly(bucket, file):
    async with Proxy(bucket).running() as proxy:
        proxy.answers["UploadPart"] = answering(denied, pause=60)
        folder, deadline = Folder(proxy.store, "ns"), time.monotonic() + 1
        with pytest.raises(StoreError, match="too slow"):
            await folder.retry(lambda: folder.put_file("trace", file), deadline, print)
        assert time.monotonic() < deadline + 10
