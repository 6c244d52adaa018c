"""TraceQuestions and TraceDeletions, on a real operator and a store on disk."""

import asyncio
import itertools
import json
import os
import shutil
import time
import uuid
from datetime import timedelta

import aiohttp
import pytest
from aiohttp.test_utils import TestServer

from fleettrace.api import status
from fleettrace.api.base import API_VERSION, PLURAL
from fleettrace.api.questions import DELETION, DELETIONS, QUESTION, QUESTIONS, Answer
from fleettrace.report import SessionId
from fleettrace_common import control
from fleettrace_common.plan.job import Store
from fleettrace_common.stores import upkeep
from fleettrace_operator import downloads
from fleettrace_operator.asking import desk, kept
from fleettrace_operator.kube.client import Kube
from fleettrace_operator.kube.login import Login
from tests.operator.conftest import running_operator
from tests.released.sessions import ROOT
from tests.support import busy_node
from tests.support.answer_pods import AnswerKubelet
from tests.support.clients import until


class Asker:
    def __init__(self, cluster, directory):
        self.api, self.store = cluster.api, directory / "store"
        self.kubelet = AnswerKubelet(cluster.api, directory)
        self._numbers = itertools.count()
        cluster.api.add_asking_crds()

    def put(self, below="", namespace="shop", name="slow", uid=None, prefix="", **artifact):
        """Store a trace as a host does, and return its id."""
        number, uid = next(self._numbers), uid or str(uuid.UUID(int=1))
        content = busy_node.trace(busy=1 - number / 1000)
        (folder := self.store / namespace / prefix / name / uid / below).mkdir(
            parents=True, exist_ok=True
        )
        report = busy_node.report(content, f"file://{folder}/trace.pftrace")
        report.session = SessionId(namespace=namespace.rpartition("/")[2], name=name, uid=uid)
        report.end_time += timedelta(seconds=number)
        report.artifacts = [report.artifacts[0].model_copy(update=artifact)]
        (folder / "trace.pftrace").write_bytes(content)
        (folder / "report.json").write_bytes(report.text())
        return f"{name}@{report.artifacts[0].sha256[:12]}"

    def files(self):
        return {str(it.relative_to(self.store)) for it in self.store.rglob("*") if it.is_file()}

    def post(self, namespace="shop", **spec):
        kind, plural = (QUESTION, QUESTIONS) if "ask" in spec else (DELETION, DELETIONS)
        metadata = {"name": f"q{next(self._numbers)}", "namespace": namespace}
        body = {"apiVersion": API_VERSION, "kind": kind, "metadata": metadata, "spec": spec}
        return self.api.put(plural, body)

    def status(self, body):
        everything = *self.api.all(QUESTIONS), *self.api.all(DELETIONS)
        (now,) = (it for it in everything if it["metadata"]["uid"] == body["metadata"]["uid"])
        return Answer.model_validate(now.get("status", {}))

    async def end_of(self, body):
        return await until(lambda: (it := self.status(body)).phase.finished and it, 60)

    async def ask(self, **spec):
        return await self.end_of(self.post(**spec))

    async def listed(self, **spec):
        answer = await self.ask(ask="List", **spec)
        assert (answer.phase, answer.warnings) == ("Succeeded", None)
        return answer.traces


@pytest.fixture
def asker(cluster, tmp_path):
    return Asker(cluster, tmp_path)


async def test_every_kind_of_trace_is_listed_once_with_the_oldest_first(asker, operator):
    ids = [
        asker.put("snapshots/01-oom", trigger="oom"),
        asker.put(),
        asker.put("takeover-01/snapshots/03-oom", trigger="oom"),
        asker.put("takeover-01/salvaged", partial=True),
        asker.put(name="other", prefix="a/snapshots/01-b", uid=str(uuid.uuid4())),
    ]
    traces = await asker.listed()
    assert [it.id for it in traces] == ids
    assert [(it.trigger, it.snapshot, it.partial) for it in traces] == [
        ("oom", 1, None),
        ("_handover", None, None),
        ("oom", 3, None),
        (None, None, True),
        (None, None, None),
    ]
    assert [it.id for it in await asker.listed(session="other")] == ids[-1:]


async def test_the_files_of_one_firing_are_one_trace_though_their_numbers_differ(asker, operator):
    first = asker.put("host-01/snapshots/01-oom", trigger="oom", firing=1)
    second = asker.put("host-01/snapshots/02-oom", trigger="oom", firing=2)
    of_other_host = asker.put("host-02/snapshots/01-oom", trigger="oom", firing=2)
    traces = await asker.listed()
    assert [(it.id, it.nodes, it.hosts) for it in traces] == [(first, 1, 2), (second, 2, 2)]
    assert [it.snapshot for it in traces] == [None, None]
    for host in (1, 2):
        asker.put(f"host-0{host}/snapshots/01-oom", name="even", trigger="oom", firing=1)
    assert [it.snapshot for it in await asker.listed(session="even")] == [1]
    files = await asker.ask(ask="Files", trace=of_other_host)
    assert (files.trace.id, [it.host for it in files.artifacts]) == (second, [1, 2])


async def test_a_released_ring_of_two_hosts_is_listed_and_deleted_to_the_last_file(asker, operator):
    body = json.loads((ROOT / "0.2.0/ring/tracesession.json").read_text())
    namespace, name, uid = (body["metadata"][it] for it in ("namespace", "name", "uid"))
    shutil.copytree(ROOT / "0.2.0/ring/store", asker.store / namespace / name / uid)
    traces = await asker.listed(namespace=namespace)
    found = {}
    for it in traces:
        files = await asker.ask(namespace=namespace, ask="Files", trace=it.id)
        found[it.trigger] = [file.sha256 for file in files.artifacts]
    listed = body["status"]["artifacts"]
    assert found == {
        trigger: [it["sha256"] for it in listed if it.get("trigger") == trigger]
        for trigger in (None, "manual", "_handover")
    }
    for it in traces:
        assert (await asker.ask(namespace=namespace, trace=it.id)).phase == "Succeeded"
    assert asker.files() == set()


async def test_a_long_list_comes_in_pages(asker, operator, monkeypatch):
    monkeypatch.setattr(desk, "_PAGE", 2)
    ids = [asker.put(f"snapshots/{it:02}-oom", trigger="oom") for it in range(1, 5)]
    first = await asker.ask(ask="List")
    second = await asker.ask(ask="List", after=first.next)
    assert ([it.id for it in (*first.traces, *second.traces)], second.next) == (ids, None)


async def test_what_cannot_be_read_is_named_and_hides_nothing_else(cluster, asker, tmp_path):
    (tmp_path / "a file").touch()
    cluster.settings.stores["broken"] = Store(url=f"file://{tmp_path}/a file/store")
    cluster.settings.stores["twin"] = cluster.settings.stores["default"]
    good, _ = asker.put(), asker.put(name="damaged")
    next(asker.store.glob("shop/damaged/*/report.json")).write_text("{")
    async with running_operator(cluster):
        answer = await asker.ask(ask="List")
        absent = await asker.ask(ask="Files", trace="slow@000000000000")
    assert [(it.id, it.store) for it in answer.traces] == [(good, "default")]
    assert sorted(it.split()[1] for it in answer.warnings) == ["read", "search"]
    assert absent.reason == "StoreUnavailable"


async def test_no_question_reaches_the_trace_of_another_namespace(cluster, asker):
    """One store lies within the other, below a folder that is named like a namespace."""
    cluster.settings.stores["inner"] = Store(url=f"file://{asker.store}/shop/inner")
    foreign = [
        asker.put(namespace=it) for it in ("bank", "shop-2", "shop/inner/shop", "shop/x/bank")
    ]
    before = asker.files()
    async with running_operator(cluster):
        assert [it.store for it in await asker.listed()] == ["inner"]
        del foreign[2]
        for trace in (*foreign, foreign[0].removeprefix("slow")):
            for ask in ({}, {"ask": "Files"}, {"ask": "Tables"}):
                assert (await asker.ask(trace=trace, **ask)).reason == "NotFound"
    assert asker.files() == before


async def test_a_forged_status_or_a_wrong_key_downloads_nothing(cluster, asker, operator):
    cluster.settings.stores["inner"] = Store(url=f"file://{asker.store}/shop/inner")
    own, _, _ = asker.put(), asker.put(namespace="bank"), asker.put(namespace="shop/inner/bank")
    answer = await asker.end_of(body := asker.post(ask="Files", trace=own))
    kube = Kube(await Login.load(), "ops")
    path = f"{answer.download.path.partition('/proxy')[2]}/artifacts/{answer.artifacts[0].sha256}"
    app = downloads.Downloads(kube, None, cluster.settings).application()
    async with TestServer(app) as server, aiohttp.ClientSession() as client:

        async def code(key=answer.download.key):
            return (
                await client.get(server.make_url(path), headers={control.KEY_HEADER: key})
            ).status

        assert [await code(), await code(""), await code("guess")] == [200, 403, 403]
        url = answer.artifacts[0].url
        for folder in ("bank", "shop/../bank", "shop/inner/bank"):
            answer.artifacts[0].url = url.replace("/store/shop/", f"/store/{folder}/")
            cluster.api.put(QUESTIONS, body | {"status": answer.to_json()})
            assert await code() in (404, 410)
    await kube.aclose()


@pytest.mark.parametrize(
    ("spec", "error"),
    [
        ({"ask": "Summary"}, "spec: a question for Summary needs a trace"),
        ({"ask": "List", "nodes": ["a"]}, "spec: a question for List takes no nodes"),
        ({"trace": "../bank/x"}, "spec.trace: must be an id such as"),
    ],
)
async def test_a_wrong_spec_is_named(asker, operator, spec, error):
    assert (await asker.ask(**spec)).message.startswith(error)


async def test_a_deletion_takes_the_answers_along_and_leaves_the_snapshots(asker, operator):
    asker.put("snapshots/01-oom", trigger="oom")
    others = asker.files()
    trace = asker.put()
    async with asker.kubelet.running():
        made = await asker.ask(ask="Summary", trace=trace)
        again = await asker.ask(ask="Summary", trace=trace)
    assert (again.artifacts, len(asker.kubelet.started)) == (made.artifacts, 1)
    assert again.download.key != made.download.key
    await until(lambda: not asker.kubelet.pods())
    assert (await asker.ask(trace=trace)).phase == "Succeeded"
    assert asker.files() == others


async def test_a_trace_is_not_deleted_under_its_session_or_a_question(cluster, asker, operator):
    session = await cluster.record()
    uid = session["metadata"]["uid"]
    main, snapshot = asker.put(uid=uid), asker.put("snapshots/01-a", uid=uid, trigger="a")
    assert [it.session_exists for it in await asker.listed()] == [True, True]
    assert (await asker.ask(trace=main)).reason == "InUse"
    question = asker.post(ask="Tables", trace=snapshot)
    await until(asker.kubelet.pods)
    assert (await asker.ask(trace=snapshot)).reason == "InUse"
    cluster.api.delete(QUESTIONS, question)
    await until(lambda: not asker.kubelet.pods())
    assert (await asker.ask(trace=snapshot)).phase == "Succeeded"
    assert cluster.api.all(PLURAL)


async def test_the_same_question_shares_a_pod_and_others_wait_for_their_turn(cluster, asker):
    cluster.settings.limits.max_concurrent_answers = 1
    trace = asker.put()
    async with running_operator(cluster):
        same = [asker.post(ask="Summary", trace=trace) for _ in range(2)]
        (first,) = await until(asker.kubelet.pods)
        other = asker.post(ask="Profile", trace=trace)
        await until(lambda: "maxConcurrentAnswers is 1" in (asker.status(other).message or ""))
        cluster.api.delete(QUESTIONS, same[0])
        await asyncio.sleep(0.5)
        assert asker.kubelet.pods() == [first]
        asker.kubelet.end(first, exitCode=137, reason="OOMKilled")
        assert "more than the 1Gi of memory" in (await asker.end_of(same[1])).message
        async with asker.kubelet.running():
            refused = await asker.end_of(other)
    assert refused.message == "trace.pftrace has no CPU samples; record with the `profile` preset"


async def test_a_new_operator_takes_over_the_pod_of_an_open_question(cluster, asker):
    async with running_operator(cluster):
        question = asker.post(ask="Summary", trace=asker.put())
        await until(asker.kubelet.pods)
    async with running_operator(cluster), asker.kubelet.running():
        assert (await asker.end_of(question)).phase == "Succeeded"
    assert cluster.api.requests["post", "pods"] == 1


async def test_every_wait_and_every_queue_has_a_bound(cluster, asker, monkeypatch):
    monkeypatch.setattr(desk, "_MOST_OPEN", 1)
    monkeypatch.setattr(desk, "_LIFETIME", 2)
    cluster.settings.timeouts.answer = "1s"
    async with running_operator(cluster):
        slow = asker.post(ask="Summary", trace=asker.put())
        assert (await asker.ask(ask="List")).reason == "TooManyQuestions"
        assert await asker.listed(namespace="bank") == []
        assert "more than 1s (the chart's timeouts.answer)" in (await asker.end_of(slow)).message
        await until(lambda: not asker.kubelet.pods() and not cluster.api.all(QUESTIONS))


async def test_a_pod_that_is_refused_says_why(cluster, asker, operator):
    cluster.api.forbidden.add(("post", "pods"))
    answer = await asker.ask(ask="Summary", trace=asker.put())
    assert (answer.reason, answer.message) == (
        "PodRefused",
        "its pod was refused: pods is forbidden",
    )


async def test_the_oldest_answers_make_room_and_all_expire_with_their_trace(
    cluster, asker, operator, monkeypatch
):
    monkeypatch.setattr(kept, "_MOST_ANSWERS", 3)
    monkeypatch.setattr(kept, "_LEAST_ROOM", 10_000)
    trace, own = asker.put(), asker.files()
    (folder,) = asker.store.glob("shop/slow/*")
    names = ["excerpt-new", "excerpt-large", "tables-large", "summary-old"]
    for age, name in enumerate(names):
        (file := folder / "_answers" / name / "file").parent.mkdir(parents=True)
        file.write_bytes(bytes(20_000 if "large" in name else 1))
        os.utime(file, (0, time.time() - age))
    asker.post(ask="Summary", trace=trace)
    await until(asker.kubelet.pods)
    assert sorted(it.split("/")[-2] for it in asker.files() - own) == names[:3:2]
    asker.post(ask="Tables", trace=trace)
    await until(lambda: len(asker.files() - own) == 1)
    for name in own:
        os.utime(asker.store / name, (0, status.now().timestamp() - 100))
    assert await upkeep.delete_older(cluster.settings.stores["default"], 50) == 3
