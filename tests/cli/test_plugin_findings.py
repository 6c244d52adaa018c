"""The plugin's findings, through the real kubectl and the operator's real download routes."""

# ruff: noqa: F811 - the tests take the fixtures that are imported here

import asyncio
import json
from pathlib import Path

import pytest

from fleettrace.api.status import Analysis
from fleettrace_common.results import findings
from tests.analysis import made_up
from tests.cli import summaries
from tests.cli.plugin import PLUGIN, plugin  # noqa: F401 - a fixture
from tests.cli.stored import session  # noqa: F401 - a fixture
from tests.operator.conftest import cluster  # noqa: F401 - a fixture
from tests.support import busy_node, traces
from tests.support.clients import until

SUMMARY = summaries.cluster(pods=9, findings=4)


async def test_stored_summaries_are_shown_and_compared_without_the_analysis(session):
    session.store(b"first", SUMMARY, snapshot="01-oom")
    session.store(b"second", summaries.cluster(findings=0), snapshot="02-oom")
    session.enter("Recording")
    shown = await session.plugin("analyze", "slow", "--snapshot=1", "-o", "json")
    assert json.loads(shown.stdout) == SUMMARY.to_json()
    compared = await session.plugin("analyze", "slow", "--compare-snapshot=1")
    assert f"Findings that are gone:\n   - {SUMMARY.findings[0].message}\n" in compared.stdout


async def test_a_trace_without_a_summary_is_analysed_here_if_that_is_possible(session, tmp_path):
    session.store(busy_node.trace())
    session.enter("Succeeded")
    shown = await session.plugin("analyze", "slow", program=PLUGIN)
    assert shown.stdout.startswith("shop/slow: 5 s on 1 node\n\n1 finding:\n")
    assert list(tmp_path.glob("*.pftrace")) == []
    refused = await session.plugin("analyze", "slow", code=1)
    assert "the cluster has no CRD for a TraceQuestion; install or upgrade" in refused.stderr


@pytest.mark.slow
async def test_get_keeps_only_a_part_and_leaves_no_other_file(session, tmp_path):
    packets = [it for node in made_up.two_troubles() for it in node.packets()]
    session.store(made_up.serialized(packets))
    session.enter("Succeeded")
    (to := tmp_path / "to").mkdir()
    get = "get", "slow", f"--to={to}"
    paths = [(await session.plugin(*get, f"--node={it}", program=PLUGIN)).stdout for it in "aba"]
    assert paths[0] == paths[2] == f"{to}/slow-excerpt.pftrace\n"
    names = [traces.machine_names(Path(it.strip()).read_bytes()) for it in paths[:2]]
    assert names == [{1: "a"}, {2: "b"}]
    for flags, error in (
        (["--node=c"], "--node: the trace has no node c"),
        (["--node=a", "--all"], "--all: only one trace can be cut"),
        (["--start=5"], "--start: must be a time such as 1m30s"),
    ):
        assert error in (await session.plugin(*get, *flags, program=PLUGIN, code=1)).stderr
    assert len(list(to.iterdir())) == 2


async def test_the_trace_is_saved_while_its_analysis_runs_and_the_findings_follow(
    session, tmp_path
):
    session.store(b"trace", SUMMARY)
    session.enter("Uploading", Analysis(state="Running", message="the analysis is running"))
    attached = asyncio.create_task(session.plugin("attach", "slow"))
    await until(lambda: (tmp_path / "slow.pftrace").exists() or attached.done(), 90)
    assert not attached.done()
    session.enter("Succeeded", findings.brief(SUMMARY))
    done = await attached
    assert done.stdout == "slow.pftrace\n"
    assert f"  4. {SUMMARY.findings[3].message}\n" in done.stderr
    assert done.stderr.endswith("To see it: kubectl fleettrace open slow -n shop\n")
    status = (await session.plugin("status", "slow")).stdout
    assert f"\nFindings:\n  1. {SUMMARY.findings[0].message}\n" in status
    assert status.endswith("... and 1 more; see `kubectl fleettrace analyze slow -n shop`\n")


async def test_the_page_of_a_snapshot_names_it_and_open_reads_the_same_summary(session):
    session.store(b"first", summaries.cluster(findings=0), snapshot="01-oom")
    session.store(b"second", SUMMARY, snapshot="02-oom")
    session.enter("Recording")
    page = (await session.plugin("analyze", "slow", "-o", "html")).stdout
    assert "kubectl fleettrace open slow -n shop --snapshot 2 --finding 4<" in page
    refused = await session.plugin("open", "slow", "--snapshot=2", "--finding=5", code=1)
    assert "error: --finding: this trace has 4, counted from 1" in refused.stderr


async def test_snapshots_keep_their_numbers_when_older_ones_are_no_longer_listed(session, tmp_path):
    session.store(b"eighth", snapshot="08-oom")
    session.store(b"ninth", snapshot="09-oom")
    session.unlist(7)
    session.enter("Recording")
    await session.plugin("get", "slow", "--snapshot=8", "--to=trace")
    assert (tmp_path / "trace").read_bytes() == b"eighth"
    refused = await session.plugin("get", "slow", "--snapshot=2", code=1)
    assert "lists only 8 to 9" in refused.stderr
