"""A trace that S3 builds from the parts that it has."""

import hashlib
import itertools
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fleettrace.report import Checkpoint
from fleettrace_common.stores import s3_copy
from fleettrace_common.stores.folders import Folder
from fleettrace_common.stores.parts import Parts
from fleettrace_common.stores.s3_copy import SMALLEST, StoredPart
from tests.support import buckets, busy_node

MIB = 1 << 20
SIZES = st.integers(1, 2 * SMALLEST) | st.sampled_from([SMALLEST - 1, SMALLEST, 2 * SMALLEST])


@given(st.lists(SIZES, max_size=12), st.integers(0, 30 * MIB))
def test_the_pieces_cover_the_file_and_all_but_the_last_are_equal(sizes, rest):
    starts = [0, *itertools.accumulate(sizes)]
    pieces = s3_copy.plan([StoredPart(str(n), it) for n, it in enumerate(sizes)], sum(sizes) + rest)
    assert [0, *(it.end for it in pieces)] == [*(it.start for it in pieces), sum(sizes) + rest]
    assert all(it.end - it.start == SMALLEST for it in pieces[:-1])
    assert all(0 < it.end - it.start <= SMALLEST for it in pieces)
    for it in (it for it in pieces if it.source):
        first, end = starts[int(it.source) :][:2]
        assert first <= first + it.offset == it.start < it.end <= end
    if not any(it % SMALLEST for it in sizes):
        assert sum(it.end - it.start for it in pieces if not it.source) == rest


@pytest.mark.slow
async def test_only_what_the_store_lacks_is_sent(tmp_path, monkeypatch):
    monkeypatch.setattr(s3_copy, "WORTH_IT", 16 * MIB)
    content, file = os.urandom(50 * MIB), tmp_path / "trace"
    file.write_bytes(content)
    with buckets.Bucket(tmp_path).running() as bucket:
        folder = Folder(bucket.store, "ns/name")
        parts = Parts(folder, file)
        for size in (1, 21, 47):
            await parts.catch_up(Checkpoint(report=busy_node.report(b"", ""), size=size * MIB))
        # If these bytes of the stored trace are right, they did not come from the file.
        file.write_bytes(content[: 5 * MIB] + bytes(40 * MIB) + content[45 * MIB :])
        await folder.join("copied", file, parts.stored)
        assert await folder.get("copied") == content
        file.write_bytes(content)
        artifact = await folder.join("trace", file, parts.stored)
        assert (artifact.size_bytes, artifact.sha256) == (
            50 * MIB,
            hashlib.sha256(content).hexdigest(),
        )
        bucket.set_secret({"AWS_SERVER_SIDE_ENCRYPTION": "aws:kms"})
        assert await folder.join("encrypted", file, parts.stored) is None
        (tmp_path / "secret/AWS_SERVER_SIDE_ENCRYPTION").unlink()
        await folder.clear("parts")
        assert await folder.join("broken", file, parts.stored) is None
        assert not await folder.exists("broken")
