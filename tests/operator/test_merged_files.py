"""The merged files of several hosts, and what the status says when the store refuses them."""

import asyncio
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import pytest

from fleettrace.api import status as api_status
from fleettrace.api.status import Analysis, Artifact, Phase, Problem
from fleettrace.report import HostReport
from fleettrace.summary import Summary
from fleettrace_common.plan.job import Store, Timeouts
from fleettrace_common.stores.folders import Folder, StoreError
from fleettrace_operator.session import driver, merged_files, merged_status
from fleettrace_operator.session.slot import Slot
from fleettrace_operator.state.host import HostPod
from tests.cli import summaries
from tests.operator.conftest import running_operator
from tests.support import busy_node
from tests.support.clients import until


@pytest.fixture
def refused(monkeypatch):
    """The names of the files that the store refuses in the session's own folder."""
    names, put = set(), Folder.put

    async def refusing(folder, name, content):
        if name in names and "/host-0" not in folder.url(name):
            raise StoreError("the bucket is full")
        await put(folder, name, content)

    monkeypatch.setattr(Folder, "put", refusing)
    monkeypatch.setattr(driver, "_RETRY", 0.1)
    return names


async def finish_two_hosts(cluster, salvaged=None):
    """No node offers track_event if a host is `salvaged`. That one has no summary."""

    def hosts():
        return [it for it in cluster.api.all("pods") if it["metadata"]["name"].startswith("host-")]

    cluster.apply(hosts=2)
    await until(lambda: len(hosts()) == 2)
    for number, pod in enumerate(hosts(), 1):
        job = HostPod.read(pod).job
        folder, report = Folder(job.store, job.folder), busy_node.report(b"trace")
        report.nodes = [report.nodes[0].model_copy(update={"name": job.nodes[0]})]
        report.artifacts = [Artifact(url=folder.url("trace.pftrace"), size_bytes=5, sha256="")]
        if salvaged:
            report.hosts = [HostReport(number=number, missing_sources=["track_event"])]
        if number == salvaged:
            report.cut_short(Problem(reason="HostLost", message="its pod is gone"))
        else:
            await folder.put("summary.json", summaries.cluster().text())
        await folder.put("report.json", report.text())
        result = report.outcome(folder.url("report.json")).termination_message()
        cluster.set_host(pod, {"terminated": {"exitCode": 0, "message": result.decode()}})


async def status_with(cluster, words):
    return await until(lambda: words in (it := cluster.status()).get("message", "") and it)


async def test_the_report_has_its_url_while_the_summary_is_retried(cluster, operator, refused):
    refused.add("summary.json")
    await finish_two_hosts(cluster)
    retrying = await status_with(cluster, "cannot store the merged summary: the bucket is full")
    assert (retrying["phase"], retrying["reportUrl"][-12:]) == ("Uploading", "/report.json")
    refused.clear()
    status = await status_with(cluster, "recorded 2 of 2 nodes")
    assert (status["reportUrl"], status["analysis"]["state"]) == (retrying["reportUrl"], "Done")


@pytest.mark.parametrize("later", [set(), {"report.json"}])
async def test_a_summary_that_is_given_up_costs_only_the_analysis(cluster, refused, later):
    refused.add("summary.json")
    async with running_operator(cluster):
        await finish_two_hosts(cluster)
        url = (await status_with(cluster, "cannot store the merged summary"))["reportUrl"]
    refused |= later
    cluster.settings.timeouts.upload = "1s"
    async with running_operator(cluster):
        status = await until(lambda: (it := cluster.status())["phase"] == "Succeeded" and it)
    assert (status["reportUrl"], status["nodes"]["problems"]) == (url, [])
    assert "merged summary: the bucket is full" in status["analysis"]["message"]


async def test_a_report_that_is_given_up_leaves_the_traces(cluster, refused):
    refused.add("report.json")
    cluster.settings.timeouts.upload = "1s"
    async with running_operator(cluster):
        await finish_two_hosts(cluster)
        status = await status_with(cluster, "the hosts' traces are stored")
    assert (status["phase"], status.get("reportUrl"), len(status["artifacts"])) == (
        "Succeeded",
        None,
        2,
    )
    assert [it["reason"] for it in status["nodes"]["problems"]] == ["UploadFailed"]


def said_in(url):
    summary = Summary.model_validate_json(Path(url.removeprefix("file://")).read_bytes())
    return [(it.reason, it.message) for it in summary.limitations]


async def test_the_merged_reports_problems_limit_the_summary_even_after_a_retry(
    cluster, operator, refused
):
    refused.add("summary.json")
    await finish_two_hosts(cluster, salvaged=2)
    await status_with(cluster, "cannot store the merged summary")
    refused.clear()
    status = await until(lambda: (it := cluster.status())["phase"] == "Succeeded" and it)
    said, problems = said_in(status["analysis"]["summaryUrl"]), status["nodes"]["problems"]
    assert [it["reason"] for it in problems] == ["HostLost", "SourceUnavailable"]
    for problem in problems:
        assert [reason for reason, text in said if problem["message"] in text] == [
            problem["reason"]
        ]


async def test_a_merged_snapshot_names_a_missing_source_and_a_missing_host_once(tmp_path):
    folder = Folder(Store(url=f"file://{tmp_path}"), "slow")
    report = busy_node.report(b"trace", folder.url("host-01/trace.pftrace"))
    report.hosts = [HostReport(number=1, missing_sources=["track_event"])]
    await folder.put("host-01/report.json", report.text())
    await folder.put("host-01/summary.json", summaries.cluster().text())
    analysis = await merged_files._merge_snapshot(lambda: folder, {1: report.artifacts[0]}, [2])
    said = said_in(analysis.summary_url)
    assert [reason for reason, text in said if "track_event" in text] == ["SourceUnavailable"]
    assert [reason for reason, text in said if "stored no file" in text] == ["HostMissing"]


class SnapshotOfTwoHosts:
    """It also plays the planner, which is asked for the folder once for each merge."""

    def __init__(self, directory):
        self.root, self.slots, self.merges = Folder(Store(url=f"file://{directory}"), "s"), [], 0
        self._files = merged_files.MergedFiles(self, Timeouts())

    async def folder(self, session):
        self.merges += 1
        return lambda: self.root

    async def add_host(self, number):
        report = busy_node.report(b"trace", self.root.url(f"host-0{number}/trace.pftrace"))
        await self.root.put(f"host-0{number}/report.json", report.text())
        await self.add_summary(number)
        file = report.artifacts[0].model_copy(update={"trigger": "slow", "firing": 1})
        self.slots.append(Slot(number=number, phase=Phase.RECORDING, artifacts=[file]))

    async def add_summary(self, number):
        await self.root.put(f"host-0{number}/summary.json", summaries.cluster().text())

    async def analysis(self):
        whole = merged_status.merge(Slot(phase=Phase.RECORDING), self.slots)
        return (await self._files.add_to(None, whole, self.slots, {})).analysis

    async def reaches(self, state):
        async def there():
            return (found := await self.analysis()).state == state and found

        return await until(there, 3)


MERGED_SUMMARY = "snapshots/slow-1/summary.json"


@pytest.fixture
async def snapshot(tmp_path, monkeypatch):
    monkeypatch.setattr(merged_files, "_PAUSES", (0, 0, 0))
    made = SnapshotOfTwoHosts(tmp_path)
    for number in (1, 2):
        await made.add_host(number)
    return made


async def test_a_failed_merge_is_tried_again(snapshot, refused):
    refused.add(MERGED_SUMMARY)
    assert "the bucket is full" in (await snapshot.reaches("Unavailable")).message
    refused.clear()
    assert (await snapshot.reaches("Done")).snapshot == 1


async def test_a_merge_that_always_raises_is_given_up(snapshot, monkeypatch):
    monkeypatch.setattr(merged_files.merge, "merge", lambda *_: 1 / 0)
    for _ in range(8):
        await snapshot.analysis()
        await asyncio.wait([snapshot._files._merge.task])
    assert ((await snapshot.analysis()).state, snapshot.merges) == ("Unavailable", 4)


async def test_a_silent_hosts_analysis_is_not_waited_for_and_joins_if_it_comes(snapshot, tmp_path):
    async def missing():
        said = said_in((await snapshot.reaches("Done")).summary_url)
        return [reason for reason, _ in said].count("HostMissing")

    async def is_whole():
        return not await missing()

    (tmp_path / "s/host-02/summary.json").unlink()
    running, now = Analysis(state="Running", message="", snapshot=1), api_status.now()
    snapshot.slots[1] = replace(snapshot.slots[1], analysis=running, last_heard=now)
    assert ((await snapshot.analysis()).state, snapshot.merges) == ("Running", 0)
    snapshot.slots[1] = replace(snapshot.slots[1], last_heard=now - timedelta(minutes=1))
    assert await missing() == 1
    await snapshot.add_summary(2)
    await until(is_whole, 3)


async def test_a_session_that_loses_every_host_keeps_its_snapshots_analysis(snapshot):
    snapshot.slots = [it.failed("HostLost", "it is gone") for it in snapshot.slots]
    analysis = await snapshot.analysis()
    assert (analysis.state, analysis.snapshot) == ("Done", 1)
