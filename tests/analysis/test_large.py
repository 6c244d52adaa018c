"""Traces whose machines do not fit into memory together, and the memory that an analysis takes."""

import json
import subprocess
import sys

import pytest

from fleettrace.summary import Summary
from fleettrace_analysis import tally
from fleettrace_analysis.analyze import analyze, as_pprof
from fleettrace_analysis.excerpt import writer
from fleettrace_analysis.findings import ranking
from fleettrace_analysis.survey import survey
from fleettrace_common.plan.job import ANALYSIS_MEMORY
from tests.analysis import large, made_up, made_up_calls
from tests.analysis.made_up import Node, analyzed, span
from tests.analysis.test_files import packed
from tests.analysis.test_findings import report, system


def as_a_host_does(trace):
    command = [sys.executable, "-m", "fleettrace_host.recorder.analyzer", str(ANALYSIS_MEMORY)]
    lines = f"{json.dumps(str(trace))}\n{report('shop').model_dump_json()}\n"
    return subprocess.run(command, input=lines, capture_output=True, text=True, check=False)


def five_nodes():
    """A request goes from the first to the last, and only one node is full."""
    nodes = [Node(f"node-{it}", it + 1, ahead=it * 10**12) for it in range(5)]
    for index, node in enumerate(nodes):
        system(node, busy=0.1 if index else 1, cpu_stalls=0 if index else 0.9)
        if index:
            made_up.throttled(node, f"shop/api-{index}", 20, start=500 * index)
            made_up.healthy(node, f"shop/web-{index}", 30)
            made_up.samples(node, 20, 20, range(2000, 3000, 100), "main", "work")
    root = span("GET /", 2100, 2900, kind="server")
    call = span("call", 2110, 2890, root, "client")
    made_up.spans(nodes[1], "shop/web-1", "web", root, call)
    made_up.spans(nodes[4], "shop/api-4", "api", span("work", 2120, 2880, call, "server"))
    return nodes


@pytest.mark.parametrize("records", [1, 1000])
def test_batches_give_the_same_answers(tmp_path, monkeypatch, records):
    whole = analyzed(tmp_path, *five_nodes(), report=report("shop"))
    profile = as_pprof(trace := tmp_path / "trace.pftrace")
    assert [it.kind for it in whole.findings] == ["CpuThrottled", "NodeSaturated"]
    assert whole.findings[0].delayed_calls == 1
    assert "differs from the other nodes" in whole.findings[1].message
    monkeypatch.setattr(survey, "_MOST_RECORDS", records)
    assert analyze(trace, report("shop")) == whole
    assert as_pprof(trace) == profile
    assert writer.write(trace, tmp_path / "part", pods=["shop/api-3"]).nodes == {"node-3"}


def test_findings_that_are_not_kept_are_still_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(ranking, "_MOST_WAITING", 0)
    monkeypatch.setattr(ranking, "_MOST_KEPT", 1)
    monkeypatch.setattr(ranking, "MOST_FINDINGS", 1)
    monkeypatch.setattr(tally, "MOST_PODS", 1)
    nodes = [Node(f"node-{it}", it + 1) for it in range(3)]
    made_up.throttled(nodes[0], "shop/web-0", 20, end=4000)
    made_up.throttled(nodes[1], "shop/api-0", 20, end=2000)
    made_up.throttled(nodes[2], "shop/api-1", 20, end=5000)
    summary = analyzed(tmp_path, *nodes)
    assert [it.pod for it in summary.pods] == ["api-1"]
    (finding,) = summary.findings
    assert finding.message.endswith("1 other replica had the same trouble, and lost 1.8 s.")


@pytest.mark.large
@pytest.mark.timeout(600)
def test_a_host_can_analyse_a_thousand_full_nodes(tmp_path):
    done = as_a_host_does(large.write(tmp_path / "trace", 1000, seconds=1))
    assert done.stderr == ""
    summary = Summary.model_validate_json(done.stdout.partition("\n")[2])
    assert len(summary.nodes) == 1000
    assert [(it.kind, it.group.others) for it in summary.findings] == [
        ("CpuThrottled", 999),
        ("NoisyNeighbor", 999),
    ]
    assert "Only the first 5,000 of 110,000 pods are listed." in str(summary.limitations)
    assert "TooManyTasks" not in str(summary.limitations)


@pytest.mark.large
@pytest.mark.timeout(600)
def test_a_host_can_analyse_five_minutes_of_full_nodes_one_after_the_other(tmp_path):
    done = as_a_host_does(large.write(tmp_path / "trace", 40, seconds=300, interleaved=False))
    assert done.stderr == ""
    summary = Summary.model_validate_json(done.stdout.partition("\n")[2])
    assert [(it.kind, it.group.others) for it in summary.findings] == [
        ("CpuThrottled", 39),
        ("NoisyNeighbor", 39),
    ]
    assert "Disordered" not in str(summary.limitations)


@pytest.mark.large
def test_a_host_can_analyse_a_million_calls(tmp_path):
    """They come on 100,000 connections, and the server's thread sleeps between any two."""
    node = made_up_calls.cluster()[0]
    for time in range(100_000):
        made_up_calls.run(node, made_up_calls.API, time / 25, time / 25 + 0.03)
    for batch in range(1000):
        rows = []
        for call in range(1000):
            age, length = 500_000 - 4 * call, 400_000 if call == batch else 30
            client = (1 + batch % 2, 1024 + (batch * 500 + call) % 50_000)
            rows += [0, 0, 8000, *client, 10, 10, age, age, age - 10, age - length, age - length]
        addresses = [bytes([it]) * 16 for it in (1, 2, 3)]
        made_up_calls.write_batch(node, 500 + 4 * batch, rows, addresses)
    (trace := tmp_path / "trace").write_bytes(made_up.serialized(node.packets()))
    done = as_a_host_does(trace)
    assert done.stderr == ""
    assert Summary.model_validate_json(done.stdout.partition("\n")[2]).calls[0].count == 10**6


def bundle(machine, cpu, *times):
    events = [{"timestamp": it, "sched_switch": {"next_pid": 5}} for it in times]
    return {"machine_id": machine, "ftrace_events": {"cpu": cpu, "event": events}}


@pytest.mark.parametrize(
    "packets",
    [
        lambda: (bundle(it, 1023, 1, 2) for it in range(255)),
        lambda: (bundle(it, 2**32 - 1, 1, 2) for it in range(255)),
        lambda: (bundle(it, 0, 1, 2**61) for it in range(1000)),
        lambda: (
            {"machine_id": it, "timestamp": 1, "sys_stats": {"cpu_stat": [{}] * 1024}}
            for it in range(2000)
        ),
    ],
    ids=["many CPUs", "huge CPU numbers", "centuries", "many CPUs' times"],
)
def test_a_small_crafted_file_stays_within_a_hosts_memory(tmp_path, packets):
    (trace := tmp_path / "trace").write_bytes(packed(*packets()))
    assert trace.stat().st_size < 100_000
    done = as_a_host_does(trace)
    assert done.returncode == 0 or "is beyond the limits of the analysis" in done.stderr
