"""The bundled store's expiry, its measure of room, and what is said of its claim."""

import os
import time

import pytest

from fleettrace_cli.errors import CommandError
from fleettrace_cli.stored import pod
from fleettrace_common.plan.job import Bundled, Store
from fleettrace_common.stores import bundled, s3_copy, upkeep
from fleettrace_common.stores.folders import Folder, StoreError
from tests.support.buckets import Bucket
from tests.support.clients import until
from tests.support.daemons import free_port
from tests.support.jobs import plan

OWN = Bundled(name="fleettrace-store", expiry="1h")


async def test_a_folder_expires_with_its_newest_file(tmp_path):
    hours = {
        "old/trace.pftrace": 3,
        "old/report.json": 2,
        "running/parts/00000000": 3,
        "running/parts/index.json": 0,
        "running/snapshots/1/trace.pftrace": 2,
        "new/trace.pftrace": 0.9,
    }
    for name, age in hours.items():
        (file := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        file.touch()
        os.utime(file, (time.time() - age * 3600,) * 2)
    assert await upkeep.delete_older(Store(url=f"file://{tmp_path}"), 3600) == 3
    left = {name for name in hours if (tmp_path / name).exists()}
    assert left == {"running/parts/00000000", "running/parts/index.json", "new/trace.pftrace"}


def test_the_operators_keys_stay_out_of_a_job():
    job = plan("{}")
    job.store = Store(url=bundled.URL, bundled=OWN, credentials={"aws_secret_access_key": "hush"})
    assert type(job).unpack(job.pack()).store == Store(url=bundled.URL, bundled=OWN)


@pytest.mark.parametrize(
    ("claim", "has_class", "words"),
    [
        (None, False, "does not exist"),
        ({"spec": {}}, False, "no default StorageClass"),
        ({"spec": {"storageClassName": "fast"}}, False, "no StorageClass 'fast'"),
        ({"spec": {"volumeName": "a"}, "status": {"phase": "Lost"}}, False, "lost its volume"),
    ],
)
def test_a_claim_that_will_get_no_volume_is_explained(claim, has_class, words):
    assert words in bundled.claim_fault("ops", "store", claim, has_class=has_class).found


@pytest.mark.parametrize(
    ("spec", "has_class"), [({"storageClassName": "fast"}, True), ({"volumeName": "a"}, False)]
)
def test_a_claim_that_has_a_volume_or_may_get_one_is_no_fault(spec, has_class):
    assert bundled.claim_fault("ops", "store", {"spec": spec}, has_class=has_class) is None


@pytest.mark.slow
@pytest.mark.timeout(240)
async def test_a_full_server_says_so_and_expiry_frees_its_disk(tmp_path, monkeypatch):
    small = ("-master.volumeSizeLimitMB=8", "-volume.max=14", "-master.vacuumIntervalSeconds=2")
    with Bucket(tmp_path, *small).running() as bucket:
        for name in ("HTTP_PROXY", "http_proxy"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{free_port()}")
        for name in ("NO_PROXY", "no_proxy"):
            monkeypatch.delenv(name, raising=False)
        store = bucket.store.model_copy(update={"url": "s3://made-by-upload", "bundled": OWN})
        folder, content = Folder(store, "shop/slow"), os.urandom(s3_copy.SMALLEST)

        def on_disk():
            return sum(it.stat().st_size for it in tmp_path.glob("data/*.dat"))

        assert await upkeep.usage(store) is None
        assert await upkeep.delete_older(store, 0) == 0
        await folder.put("part", content)
        (file := tmp_path / "trace").write_bytes(content)
        pieces = s3_copy.plan([s3_copy.StoredPart("shop/slow/part", len(content))], len(content))
        await s3_copy.join(store, "shop/slow/joined", file, pieces, lambda: None)
        assert await folder.get("joined") == content
        await pod.require_room(store, 9 << 20)
        with pytest.raises(CommandError, match="too full for an answer of 90Mi"):
            await pod.require_room(store, 90 << 20)

        with pytest.raises(StoreError, match="InternalError"):
            for number in range(100):
                await folder.put(str(number), content)
        assert not (await upkeep.usage(store)).can_grow
        assert on_disk() > 50 << 20

        assert await upkeep.delete_older(store, 0) > 10
        await until(lambda: on_disk() < 1 << 20, 120)
        assert await folder.retry(
            lambda: folder.put_file("new", file), time.monotonic() + 30, print
        )
