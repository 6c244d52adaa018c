"""What an excerpt carries of the trace that it was cut from, and where it then opens."""

import argparse
import json
import subprocess
import zlib

import pytest

from fleettrace.summary import PathStep, Period, Replica
from fleettrace_analysis.analyze import analyze
from fleettrace_analysis.excerpt import label
from fleettrace_cli import compiled, excerpts, page
from fleettrace_cli.analyze import files
from fleettrace_cli.errors import CommandError
from fleettrace_cli.viewer import flags, server, start
from tests.analysis import made_up
from tests.analysis.made_up import MS
from tests.cli import summaries
from tests.support import trace_processor, traces
from tests.support.daemons import FLEETTRACE


def parsed(*words):
    flags.add_open(parser := argparse.ArgumentParser())
    return parser.parse_args(words)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    packets = [it for node in made_up.two_troubles() for it in node.packets()]
    (path := tmp_path_factory.mktemp("whole") / "trace").write_bytes(made_up.serialized(packets))
    return path, analyze(path)


@pytest.fixture
def cut(whole, tmp_path):
    def run(*words, source=whole[0], summary=whole[1]):
        path = tmp_path / f"{source.name}-part"
        excerpts.write(excerpts.Source([source]), path, parsed(*words), summary)
        return path

    return run


@pytest.fixture
def opened(monkeypatch):
    """Opens a file as the pure plugin does, and returns what would be served, and where."""

    def run(path, *words):
        served = []
        with monkeypatch.context() as patch:
            patch.setattr(compiled, "why_missing", lambda: "it is pure")
            patch.setattr(server, "_serve", lambda *given: served.extend(given))
            server.show_file(path, parsed(*words))
        return served[0], start.choose(*served[1:4])

    return run


def title(chosen):
    return json.loads(chosen.parameters["startupCommands"])[0]["args"][1]


def test_a_moment_that_has_no_finding_alone_opens_at_the_whole_traces(whole, cut, opened, capsys):
    at = whole[1].findings[1].worst.offset_seconds
    words = "--node=b", f"--start={at:.3f}s", f"--end={at + 0.02:.3f}s"
    part = cut(*words)
    assert capsys.readouterr() == ("", "")
    assert analyze(part).findings == []
    excerpt, summary = excerpts.carried_by(part)
    assert (summary, excerpt.nodes) == (whole[1], {"b"})
    assert excerpt.end_ns - excerpt.start_ns == 20 * MS
    for given in ((), words):
        served, chosen = opened(part, *given)
        assert (served, title(chosen)) == (part, "Finding 2, on b")
    assert "warning" not in capsys.readouterr().err
    opened(part, "--node=b")
    assert "is not cut: it is pure" in capsys.readouterr().err
    with trace_processor.opened(part) as trace:
        assert trace.rows("select name from stats where severity != 'info' and value > 0") == []


def test_it_opens_at_the_finding_that_it_was_cut_for(cut, opened):
    part = cut("--node=a,b", "--finding=2")
    assert title(opened(part)[1]) == "Finding 2, on b"
    assert title(opened(part, "--finding=1")[1]) == "Finding 1, on a"
    assert title(opened(cut("--end=9s", source=part, summary=None))[1]) == "Finding 2, on b"


def test_the_part_for_a_pod_opens_at_that_pods_finding_and_not_at_a_neighbours(whole, cut, opened):
    summary = whole[1].model_copy(deep=True)
    second = summary.findings[1]
    summary.findings[0] = second.model_copy(update={"pod": "neighbour", "workload": "neighbour"})
    for name in (second.pod, f"{second.namespace}/{second.pod}"):
        assert title(opened(cut(f"--pod={name}", summary=summary))[1]) == "Finding 2, on b"
    assert title(opened(cut("--node=b", summary=summary))[1]) == "Finding 1, on b"


def test_an_excerpt_of_an_excerpt_counts_from_the_whole_trace_and_stays_within_it(whole, cut):
    first = cut("--node=b", "--start=2s", "--end=4s")
    second = cut("--start=3s", source=first, summary=None)
    excerpt, summary = excerpts.carried_by(second)
    assert summary == whole[1]
    assert excerpt.description.endswith("It has only b, and only the time from 3s to 4s.")
    assert excerpt.start_ns - summary.start_ns == 3000 * MS
    assert excerpt.share < excerpts.carried_by(first)[0].share
    packets = traces.packets(second.read_bytes())
    assert sum(it.SerializeToString().startswith(label.TAG) for it in packets) == 1
    with pytest.raises(CommandError, match="before the recording, which lasts from 2s to 4s"):
        cut("--end=1s", source=first)


def test_a_finding_is_shown_at_another_time_of_its_trouble_or_at_a_replica(whole, cut, opened):
    summary = whole[1].model_copy(deep=True)
    del summary.findings[1]
    (finding,) = summary.findings
    finding.worst.start_ns, finding.worst.end_ns = summary.start_ns, summary.start_ns + MS
    finding.during = Period(start_ns=summary.start_ns, end_ns=summary.start_ns + 3000 * MS)
    finding.replicas = [Replica(node="b", pod="cart-2", seconds=1)]
    for flag, node in ("--start=2s", "a"), ("--node=b", "b"):
        chosen = opened(cut(flag, summary=summary))[1]
        assert title(chosen) == f"Finding 1, on {node}"
        assert "This part lacks its worst moment, which is on a" in chosen.description
    assert "shop/cart-2" in chosen.parameters["startupCommands"]
    assert not opened(cut("--start=4s", summary=summary))[1].description


def test_the_offered_flags_keep_a_whole_path_and_a_long_worst_moment(whole, cut, opened):
    summary = whole[1].model_copy(deep=True)
    finding = summary.findings[0]
    finding.path = [PathStep(node=it, pod="p", cause="Call", seconds=1) for it in ("b", "gone")]
    finding.worst.offset_seconds, finding.worst.end_ns = 3.5, finding.worst.start_ns + 9000 * MS
    offer = excerpts.advice_if_too_large(1 << 40, summary, 1).splitlines()[2]
    assert offer.split() == ["--finding=1", "--node=a,b", "--start=1s", "--end=14s"]
    part = cut("--node=a", summary=summary)
    assert "Its path also crosses b, which this part lacks." in opened(part)[1].description
    advice = excerpts.advice_if_too_large(1 << 40, summary, 1, excerpts.carried_by(part)[0])
    assert [it.split()[:2] for it in advice.splitlines()[2::2]] == [["--finding=1", "--node=a"]]


def test_a_large_summary_is_abridged_and_keeps_its_findings_and_names(cut, monkeypatch):
    summary = summaries.cluster(nodes=40, pods=20, findings=3)
    monkeypatch.setattr(label, "_LARGEST", len(summary.text()))
    monkeypatch.setattr(label, "_BLOCK", 100)
    part = cut("--end=9s", summary=summary)
    _, carried = excerpts.carried_by(part)
    assert carried.findings == summary.findings
    assert [it.name for it in carried.nodes] == [it.name for it in summary.nodes]
    assert {it.node for it in carried.pods} == {it.node for it in summary.findings}
    assert len(analyze(part).findings) == 2
    monkeypatch.setattr(label, "_LARGEST", 1000)
    assert excerpts.carried_by(cut("--end=9s", summary=summary))[1] is None


@pytest.mark.parametrize(
    "content",
    [b"", b"no zlib", zlib.compress(b"{}"), zlib.compress(b"[" * 9999), zlib.compress(b"{}")[:-2]],
    ids=range(5),
)
def test_a_file_with_a_damaged_label_is_a_plain_trace(tmp_path, content):
    (path := tmp_path / "trace").write_bytes(label._head(len(content)) + content)
    assert excerpts.carried_by(path) is None


def test_a_label_that_expands_too_far_is_not_read(cut, monkeypatch):
    part = cut("--node=a")
    monkeypatch.setattr(label, "_LARGEST", 1000)
    assert excerpts.carried_by(part) is None


def test_analyze_names_the_finding_that_a_short_excerpt_alone_does_not_show(whole, cut):
    found = whole[1].findings[1]
    start = max(found.worst.offset_seconds - 0.01, 0)
    part = cut(f"--node={found.node}", f"--start={start:.3f}s", f"--end={start + 0.03:.3f}s")
    done = subprocess.run([FLEETTRACE, "analyze", part], capture_output=True, text=True, check=True)
    assert "Nothing could be checked" in done.stdout and "less than 1 s" in done.stdout
    assert done.stderr == f"The whole trace has its finding 2 in this excerpt: {found.message}\n"


def test_the_page_of_a_part_does_not_give_its_own_numbers_to_open(whole):
    command = [FLEETTRACE, "analyze", whole[0], "--node=b", "-o=html"]
    assert f"open {whole[0]} --node=b</code>" in subprocess.check_output(command, text=True)


def test_a_span_keeps_the_times_of_the_whole_trace(whole):
    part = files.summary_of(whole[0], None, parsed("--start=3s", "--end=4.5s"))
    assert part.offset_seconds == pytest.approx(3, abs=0.02)
    for it in (it.worst for it in part.findings):
        assert it.offset_seconds == pytest.approx(
            (it.start_ns - whole[1].start_ns) / 1e9, abs=0.002
        )
    assert len(part.findings) == 2
    assert ">3.5 s</text>" in page.render(part)
