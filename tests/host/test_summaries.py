"""The host's analysis of what it has stored, and that no fault of it costs or delays a trace."""

import asyncio
import json
import os
import resource
import signal
from pathlib import Path

import pytest

from fleettrace.api.status import Phase
from fleettrace.report import Checkpoint
from fleettrace_common.control.firings import Firing
from fleettrace_common.plan.job import ANALYSIS_MEMORY, Policy, Store
from fleettrace_common.stores.folders import Folder
from fleettrace_host.recorder import checkpoints, summaries, uploads
from fleettrace_host.recorder.recording import Recording
from fleettrace_host.recorder.summaries import Summaries
from tests.support import busy_node
from tests.support.clients import until
from tests.support.jobs import plan


@pytest.fixture
def gate(monkeypatch, tmp_path):
    """The real analysis starts only once this file exists."""
    script = 'while [ ! -e "$0" ]; do sleep 0.02; done; exec "$@"'
    command = ["sh", "-c", script, str(tmp_path / "gate"), *summaries._COMMAND]
    monkeypatch.setattr(summaries, "_COMMAND", command)
    return tmp_path / "gate"


@pytest.fixture
def children(monkeypatch):
    """The analyses' processes, as they are started."""
    started, start = [], summaries._start

    def note():
        started.append(start())
        return started[-1]

    monkeypatch.setattr(summaries, "_start", note)
    return started


class Stored:
    """One trace that is uploaded and then analysed."""

    def __init__(self, base, timeout="2m"):
        self.directory, self.store = base / "scratch", base / "store/session"
        self.directory.mkdir(exist_ok=True)
        self.terminating = asyncio.Event()
        self.summaries = Summaries(timeout, self.terminating)
        self.checkpoint = checkpoints.read(self.directory)

    async def upload(self, content=None):
        if not self.checkpoint:
            (self.directory / "trace.pftrace").write_bytes(content or busy_node.trace())
            self.checkpoint = Checkpoint(report=busy_node.report(), size=0, final=True)
        folder = Folder(Store(url=f"file://{self.store.parent}"), self.store.name)
        await uploads.store(self.directory, self.checkpoint, folder, self.summaries, None, print)
        return self

    async def analysis(self):
        await self.summaries.finish()
        assert {"trace.pftrace", "report.json"} <= {it.name for it in self.store.iterdir()}
        assert [it.name for it in self.directory.iterdir()] == ["checkpoint.json"]
        return self.checkpoint.analysis

    async def failure(self):
        analysis = await self.analysis()
        assert (analysis.state, analysis.summary_url) == ("Unavailable", None)
        assert not (self.store / "summary.json").is_file()
        return analysis.message


async def test_a_restricted_process_makes_the_summary_and_a_restart_keeps_it(tmp_path, children):
    stored = Stored(tmp_path)
    stored.summaries.prepare()
    (child,) = children
    await until(lambda: Path(f"/proc/{child.pid}/oom_score_adj").read_text() == "1000\n")
    assert resource.prlimit(child.pid, resource.RLIMIT_DATA) == (ANALYSIS_MEMORY,) * 2
    assert os.getpriority(os.PRIO_PROCESS, child.pid) == min(os.nice(0) + 10, 19)
    analysis = await (await stored.upload()).analysis()
    (finding,) = json.loads((stored.store / "summary.json").read_text())["findings"]
    assert (finding["kind"], finding["node"]) == ("NodeSaturated", "a")
    assert (analysis.state, analysis.message) == ("Done", finding["message"])
    assert analysis.summary_url == f"file://{stored.store}/summary.json"
    assert await (await Stored(tmp_path).upload()).analysis() == analysis
    assert children == [child]


async def test_an_analysis_that_fails_says_why(tmp_path):
    stored = await Stored(tmp_path).upload(b"This is no trace.")
    assert "is not a Perfetto trace" in await stored.failure()


async def test_an_analysis_fails_by_itself_at_its_memory_limit(tmp_path, monkeypatch, children):
    monkeypatch.setattr(summaries, "ANALYSIS_MEMORY", 8 << 20)
    assert "the analysis failed: " in await (await Stored(tmp_path).upload()).failure()
    assert children[0].returncode != -signal.SIGKILL


async def test_an_analysis_that_hangs_is_killed(tmp_path, gate, children):
    stored = await Stored(tmp_path, timeout="100ms").upload()
    assert "more than 100ms (the chart's timeouts.analysis)" in await stored.failure()
    assert await until(lambda: children[0].returncode) == -signal.SIGKILL


async def test_an_analysis_that_crashes_says_how(tmp_path, gate, children):
    stored = await Stored(tmp_path).upload()
    (await until(lambda: children))[0].kill()
    assert await stored.failure() == "no summary: the analysis failed: Killed"


async def test_a_summary_that_the_store_refuses_is_given_up(tmp_path, monkeypatch):
    monkeypatch.setattr(summaries, "_STORE_TIMEOUT", 0.1)
    (tmp_path / "store/session/summary.json/in-the-way").mkdir(parents=True)
    assert "cannot store summary.json" in await (await Stored(tmp_path).upload()).failure()


async def test_termination_ends_a_running_analysis(tmp_path, gate, children):
    stored = await Stored(tmp_path).upload()
    await until(lambda: children)
    stored.terminating.set()
    assert await stored.failure() == "no summary: the host was told to terminate"
    assert await until(lambda: children[0].returncode) == -signal.SIGKILL


@pytest.mark.parametrize("timeout", ["0s", "2m"])
async def test_no_process_starts_if_the_analysis_is_off_or_the_host_terminates(
    tmp_path, children, timeout
):
    stored = Stored(tmp_path, timeout)
    if timeout != "0s":
        stored.terminating.set()
    stored.summaries.prepare()
    why = "timeouts.analysis is 0" if timeout == "0s" else "told to terminate"
    assert why in await (await stored.upload()).failure()
    assert children == []


async def test_a_host_that_was_killed_during_an_analysis_does_not_try_again(tmp_path, gate):
    killed = await Stored(tmp_path).upload()
    assert "killed meanwhile" in await (await Stored(tmp_path).upload()).failure()
    killed.summaries.close()


@pytest.mark.slow
async def test_neither_snapshots_nor_the_trace_wait_for_an_analysis(daemons, tmp_path, gate):
    daemons.relay("a")
    daemons.probes("a")
    (directory := tmp_path / "scratch").mkdir()
    spec = {"mode": "Ring", "duration": "1h", "presets": ["system"]}
    spec["target"] = {"podSelector": {"matchLabels": {"app": "checkout"}}}
    policy = Policy(stores={"default": Store(url=f"file://{tmp_path}")}, has_cluster=False)
    job = plan(spec, {"a": {}}, ["a"], policy)
    recording, store = Recording(job, directory, asyncio.Event()), tmp_path / job.folder
    running = asyncio.create_task(recording.run(daemons.relay_endpoint))
    await until(lambda: recording.progress().phase is Phase.RECORDING)
    for number in range(1, 6):
        firing = Firing(name="manual", id=str(number), cause="by hand")
        recording.recorder.triggers.from_operator(firing)
        await until(lambda count=number: len(recording.progress().artifacts) == count)
        analysis = recording.progress().analysis
        assert (analysis.state, analysis.snapshot) == ("Running", number)
        assert len(list(directory.glob("snapshots/*/*.pftrace"))) == min(number, 3)

    recording.stopping.set()
    await until(lambda: recording.progress().report_url)
    waiting = recording.progress()
    assert (waiting.phase, waiting.reason, len(waiting.artifacts)) == ("Uploading", "Analyzing", 6)
    assert waiting.artifacts[0].size_bytes == (store / "trace.pftrace").stat().st_size
    assert json.loads((store / "report.json").read_text())["selectedPods"] == ["pod-on-a"]

    gate.touch()
    await running
    result = recording.progress()
    assert (result.phase, result.problems, result.artifacts) == ("Succeeded", [], waiting.artifacts)
    assert (result.analysis.state, result.analysis.snapshot) == ("Done", None)
    summarized = sorted(it.parent.name for it in store.rglob("summary.json"))
    assert summarized == ["01-manual", "04-manual", "05-manual", store.name]
