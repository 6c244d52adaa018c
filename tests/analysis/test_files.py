"""Files that are cut off, damaged or no trace at all."""

import contextlib
import gzip
import zlib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from perfetto.protos.perfetto.trace.perfetto_trace_pb2 import Trace

from fleettrace.summary import Summary
from fleettrace_analysis import progress
from fleettrace_analysis.analyze import TraceError, analyze
from fleettrace_analysis.survey import growth, survey
from tests.analysis import made_up


def content(compact=True, end=5000):
    node = made_up.Node()
    made_up.throttled(node, "shop/api", 20, end=end)
    packets = node.packets(compact)
    return made_up.serialized(sorted(packets, key=lambda it: it.HasField("ftrace_events")))


SMALL = [content(compact, end=1000) for compact in (True, False)]


def analyzed(directory, data):
    (path := directory / "file").write_bytes(data)
    return analyze(path)


@pytest.mark.parametrize(
    "change",
    [lambda it: it[:-300], lambda it: it + bytes(4096), lambda it: gzip.compress(it)[:-20]],
    ids=["cut", "zeros", "gzip"],
)
def test_a_cut_off_file_gives_what_it_has_and_is_marked(tmp_path, change):
    summary = analyzed(tmp_path, change(content()))
    assert summary.partial
    assert summary.limitations[0].reason == "CutOff"
    assert summary.findings[0].kind == "CpuThrottled"


def test_a_gzipped_trace_is_the_same_trace(tmp_path):
    assert analyzed(tmp_path, gzip.compress(content())) == analyzed(tmp_path, content())
    assert not analyzed(tmp_path, content()).partial


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\n",
        b"\n\n\n\n" * 50,
        b"\napiVersion: v1\n" * 50,
        b'{"traceEvents": []}',
        b"\x1f\x8b?",
        bytes(99),
    ],
)
def test_any_other_file_is_a_clear_error(tmp_path, data):
    with pytest.raises(TraceError, match=r"file .*Perfetto trace: it"):
        analyzed(tmp_path, data)


@pytest.mark.parametrize(("name", "cause"), [("none", "No such file"), ("", "Is a directory")])
def test_a_file_that_cannot_be_read_is_named(tmp_path, name, cause):
    with pytest.raises(TraceError, match=f"cannot read {tmp_path / name}: {cause}"):
        analyze(tmp_path / name)


def test_a_packet_that_would_expand_without_bound_is_skipped_and_counted(tmp_path):
    huge = Trace(packet=[{"compressed_packets": zlib.compress(bytes(65 << 20), 1)}])
    summary = analyzed(tmp_path, huge.SerializeToString() + content())
    assert summary.limitations[0].reason == "Unreadable"
    assert summary.findings


@settings(
    max_examples=300, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(
    st.sampled_from(SMALL),
    st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), max_size=6),
)
def test_damaged_bytes_give_a_summary_or_a_clear_error(tmp_path, data, changes):
    damaged = bytearray(data)
    for place, value in changes:
        damaged[int(place * len(data))] = value
    with contextlib.suppress(TraceError):
        summary = analyzed(tmp_path, damaged)
        assert Summary.model_validate_json(summary.text()) == summary


def test_counters_keep_their_total_within_a_bounded_size(monkeypatch):
    monkeypatch.setattr(growth, "_MOST_INTERVALS", 100)
    counter = growth.Growth(growth.Budget())
    for time in range(10_000):
        counter.add(time, time + 1, 2)
    assert len(counter) <= 100
    assert counter.total() == 20_000
    assert counter.by_step(0, 5000, 2) == pytest.approx([10_000, 10_000])


def packed(*packets):
    inner = Trace(packet=packets).SerializeToString()
    return Trace(packet=[{"compressed_packets": zlib.compress(inner)}]).SerializeToString()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (
            lambda: packed(
                *({"machine_id": it, "system_info": {"num_cpus": 1024}} for it in range(300))
            ),
            "more than 262,144 CPUs",
        ),
        (
            lambda: packed(
                *({"machine_id": it, "trigger": {"trigger_name": "x"}} for it in range(6001))
            ),
            "more than 6,000 machines",
        ),
        (
            lambda: packed({"process_tree": {"processes": [{"cmdline": ["x" * (9 << 20)]}]}}),
            "a packet has more than 8 MiB",
        ),
        (lambda: packed({"for_testing": {"str": "x" * (15 << 20)}}) * 5, "more than 200 times"),
    ],
)
def test_a_small_file_that_would_cost_much_is_refused(tmp_path, make, cause):
    with pytest.raises(TraceError, match=f"beyond the limits of the analysis: .*{cause}"):
        analyzed(tmp_path, make())


@pytest.mark.parametrize("most_records", [10**6, 1], ids=["one batch", "a batch for each node"])
def test_the_progress_of_an_analysis_only_grows(tmp_path, monkeypatch, most_records):
    monkeypatch.setattr(survey, "_MOST_RECORDS", most_records)
    monkeypatch.setattr(survey, "_FIRST_BATCH", 1)
    shares = []
    with progress.watched(lambda step, share: shares.append(share)):
        progress.begin("analysing")
        made_up.analyzed(tmp_path, *made_up.two_troubles())
    assert shares == sorted(shares)
    assert (shares[0], 0.4 < shares[-1] < 1) == (0, True)
