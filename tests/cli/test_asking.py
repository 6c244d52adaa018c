"""The plugin without the compiled analysis, whose questions a real operator and its pods answer."""

# ruff: noqa: F811 - the tests take the fixtures that are imported here

import asyncio
import gzip
import json
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import aiohttp
import pytest

from fleettrace import __version__
from fleettrace.api.questions import QUESTIONS
from fleettrace_cli import excerpts
from tests.analysis import made_up
from tests.cli.plugin import PLUGIN, plugin  # noqa: F401 - a fixture
from tests.cli.stored import WITHOUT_ANALYSIS, session  # noqa: F401 - a fixture
from tests.operator.conftest import cluster, running_operator  # noqa: F401 - a fixture
from tests.support import traces
from tests.support.answer_pods import AnswerKubelet
from tests.support.clients import until
from tests.support.daemons import FLEETTRACE

pytestmark = pytest.mark.slow

REQUEST = "ab" * 16
RUNNING = """SELECT pod, round(sum(seconds), 1) AS s FROM intervals \
WHERE state = 'Running' AND namespace IS NOT NULL GROUP BY ALL ORDER BY pod"""


def nodes():
    """A request goes from checkout on the node a to ledger on the node b."""
    a, b = made_up.two_troubles()
    outer = made_up.span("GET /pay", 1000, 1400, kind="server", trace_id=bytes.fromhex(REQUEST))
    call = made_up.span("book", 1100, 1300, outer, kind="client")
    made_up.spans(a, "shop/checkout-1", "checkout", outer, call)
    made_up.spans(b, "bank/ledger-1", "ledger", made_up.span("book", 1110, 1290, call, "server"))
    made_up.samples(b, 200, 200, range(10, 200, 20), "main", "add_up")
    return a, b


@pytest.fixture
async def asking(cluster, tmp_path, monkeypatch):
    """A cluster that takes questions, once the test has started its operator."""
    monkeypatch.setenv("FLEETTRACE_CACHE", str(tmp_path / "cache"))
    cluster.api.add_asking_crds()
    kubelet = AnswerKubelet(cluster.api, tmp_path)
    async with kubelet.running():
        yield kubelet


@pytest.fixture
async def two_hosts(cluster, session, asking, tmp_path):
    for number, node in enumerate(nodes(), 1):
        session.store(
            made_up.serialized(node.packets()), made_up.analyzed(tmp_path, node), host=number
        )
    session.enter("Succeeded")
    async with running_operator(cluster):
        yield


@pytest.fixture
async def one_host(cluster, session, asking):
    """Its trace, which has no summary."""
    content = made_up.serialized([it for node in nodes() for it in node.packets()])
    session.store(content)
    session.enter("Succeeded")
    async with running_operator(cluster):
        yield content


async def printed(session, line, **options):
    return json.loads((await session.plugin(*shlex.split(line), "-o=json", **options)).stdout)


def kinds(summary):
    return sorted(it["kind"] for it in summary["findings"])


async def test_a_request_across_hosts_is_explained_as_the_whole_package_does(session, two_hosts):
    request = await printed(session, f"analyze slow --request={REQUEST}")
    assert [it["node"] for it in request["hops"]] == ["a", "b"]
    assert request == await printed(session, f"analyze slow --request={REQUEST}", program=PLUGIN)


async def test_a_part_is_analysed_cut_and_opened_at_its_finding(session, two_hosts, tmp_path):
    part = await printed(session, "analyze slow --pod=ledger-1 --start=1s --end=4.5s")
    assert ([it["name"] for it in part["nodes"]], kinds(part)) == (["b"], ["NoisyNeighbor"])
    assert (part["endNs"] - part["startNs"]) / 1e9 == pytest.approx(3.5, abs=0.1)
    saved = await session.plugin("get", "slow", "--node=b")
    assert saved.stdout == "slow-excerpt.pftrace\n"
    content = (tmp_path / "slow-excerpt.pftrace").read_bytes()
    assert traces.machine_names(content) == {2: "b"}
    assert len(excerpts.carried_by(tmp_path / "slow-excerpt.pftrace")[1].findings) == 2
    async with (
        session.start("open", "slow", "--node=b", "--no-browser", program=WITHOUT_ANALYSIS) as it,
        aiohttp.ClientSession() as client,
    ):
        link = (await it.stdout.readline()).decode().strip()
        assert (await (await client.get(f"{link}trace")).read()).endswith(content)
        assert "ledger-1" in await (await client.get(f"{link}start.json")).text()
    for program in (WITHOUT_ANALYSIS, PLUGIN):
        alone = await printed(session, "analyze slow-excerpt.pftrace", program=program)
        assert kinds(alone) == ["NoisyNeighbor"]
    offline = await session.plugin("analyze", "slow-excerpt.pftrace", "--context=absent")
    assert "2 findings:" in offline.stdout and "the whole trace's findings" in offline.stderr
    refused = await session.plugin("get", "slow", "--node=c", code=1)
    assert "error: --node: the trace has no node c" in refused.stderr
    assert not list(tmp_path.glob(".fleettrace-*"))


async def test_a_deleted_session_s_trace_is_listed_asked_and_deleted(
    cluster, session, two_hosts, asking, tmp_path
):
    session.delete()
    (listed,) = (await printed(session, "traces"))["items"]
    trace = listed["id"]
    assert (listed["session"], listed["sessionExists"], listed["hosts"]) == ("slow", False, 2)
    assert (await session.plugin("traces")).stdout.splitlines()[1].split()[:2] == [trace, "main"]
    by_name = await session.plugin("analyze", "slow", "--fail-on=cputhrottled", code=3)
    assert f"is gone, so this is its stored trace {trace}" in by_name.stderr
    assert (await printed(session, f"status {trace}"))["analysis"]["findingCount"] == 2
    assert len((await printed(session, f"get {trace} --all"))["files"]) == 2
    assert asking.started == []
    for _ in range(2):
        rows = (await session.plugin("query", trace, "-o", "csv", RUNNING)).stdout.split()
        assert rows == ['"pod","s"', '"cart-1",0.5', '"checkout-1",0.5', '"ledger-1",0.5']
    assert [it.ask for it in asking.started] == ["Tables"]
    assert "has ended, and was deleted" in (await session.plugin("stop", trace, code=1)).stderr
    assert "is not a trace's id" in (await session.plugin("delete", "slow", code=1)).stderr
    assert "(dry run)" in (await session.plugin("delete", trace, "--dry-run")).stdout
    deleted = await session.plugin("delete", "slow@000000000000", trace, code=1)
    assert (deleted.stdout, "was not deleted: no trace" in deleted.stderr) == (
        f"{trace} deleted\n",
        True,
    )
    assert not [it for top in ("store", "cache") for it in (tmp_path / top).rglob("*.*")]
    assert cluster.api.all(QUESTIONS) == []


async def test_a_trace_without_a_summary_and_a_file_that_is_its_copy(
    session, one_host, asking, tmp_path
):
    assert kinds(await printed(session, "analyze slow")) == ["CpuThrottled", "NoisyNeighbor"]
    (tmp_path / "copy.pftrace").write_bytes(one_host)
    compared = await printed(session, "analyze slow --compare=copy.pftrace --fail-on=new")
    assert {it["change"] for it in compared["findings"]} == {"Remains"}
    assert len(asking.started) == 1
    async with session.start("analyze", "copy.pftrace", "-o=pprof", program=WITHOUT_ANALYSIS) as it:
        assert b"add_up" in gzip.decompress((await it.communicate())[0])


async def test_a_snapshot_that_the_status_no_longer_lists_keeps_its_number(
    cluster, session, asking, tmp_path
):
    session.store(b"second", snapshot="02-oom")
    session.forget()
    session.store(b"ninth", snapshot="09-oom")
    session.unlist(8)
    session.enter("Succeeded")
    async with running_operator(cluster):
        for forget_more in (session.delete, lambda: None):
            saved = (await session.plugin("get", "slow", "--snapshot=2")).stdout.strip()
            assert (saved, (tmp_path / saved).read_bytes()) == ("slow-02-oom.pftrace", b"second")
            refused = await session.plugin("get", "slow", "--snapshot=3", code=1)
            assert "by its id, which `kubectl fleettrace traces -n shop` lists" in refused.stderr
            forget_more()


async def test_an_earlier_release_s_summary_is_made_anew(cluster, session, asking, tmp_path):
    (node, _) = nodes()
    old = made_up.analyzed(tmp_path, node).model_copy(update={"analyzed_by": None, "findings": []})
    session.store(made_up.serialized(node.packets()), old)
    session.enter("Succeeded")
    async with running_operator(cluster):
        new = await printed(session, "analyze slow")
        assert (new["analyzedBy"], kinds(new)) == (__version__, ["CpuThrottled"])
        assert await printed(session, "analyze slow --stored") == old.to_json()
        cluster.api.forbidden.add(("post", QUESTIONS))
        assert await printed(session, "analyze slow") == old.to_json()
        refused = await session.plugin("query", "slow", code=1)
    assert "forbidden; the chart's viewer role allows it" in refused.stderr


@pytest.mark.parametrize(
    ("line", "code", "expected"),
    [
        ("analyze 'my file.pftrace' --node=a", 1, "checkout-1 was throttled"),
        (f"query 'my file.pftrace' {shlex.quote(RUNNING)}", 1, "ledger-1"),
    ],
    ids=["analyze", "query"],
)
async def test_for_any_other_file_the_suggested_commands_work(
    cluster, session, asking, tmp_path, line, code, expected
):
    """The image's entry point is `fleettrace`, which stands in for the container here."""
    cluster.settings.answer_pod["spec"]["containers"][0]["image"] = "example/image:1"
    session.enter("Succeeded")
    content = made_up.serialized([it for node in nodes() for it in node.packets()])
    (tmp_path / "my file.pftrace").write_bytes(content)
    async with running_operator(cluster):
        said = (await session.plugin(*shlex.split(line), code=code)).stderr
    docker, *then = [shlex.split(it) for it in said.splitlines() if it.startswith("  ")]
    assert f"{tmp_path}:/traces" in docker
    inside = [FLEETTRACE, *docker[docker.index("example/image:1") + 1 :]]
    shown = subprocess.check_output(inside, cwd=tmp_path, text=True)
    for words in then:
        shown = (await session.plugin(*words[2:])).stdout
    assert expected in shown


async def test_progress_is_shown_and_ctrl_c_ends_the_pod(cluster, session, one_host, asking):
    asking.is_held = True
    async with session.start("query", "slow", program=WITHOUT_ANALYSIS) as process:
        while (line := await process.stderr.readline()) != b"In the cluster: starting a pod\n":
            assert line
        assert asking.pods()
        process.send_signal(signal.SIGINT)
        assert await process.wait() == 128 + signal.SIGINT
    await until(lambda: not asking.pods() and not cluster.api.all(QUESTIONS))


async def test_python_opens_a_trace_by_its_name_and_its_id(session, two_hosts, tmp_path):
    code = f"""
import sys; sys.modules['fleettrace_analysis._packets'] = None
from fleettrace import traces
where = dict(namespace="shop", kubeconfig=sys.argv[1])
(stored,) = traces.stored(**where)
with traces.open("slow", **where) as trace:
    assert trace.name == stored.id == traces.open(stored.id, **where).name
    assert len(trace.summary.findings) == len(trace.tables["findings"].fetchall()) == 2
    print(trace.sql({RUNNING!r}).fetchall())
try:
    traces.open("absent", **where)
except traces.Error as error:
    print(error)
"""
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-c", code, tmp_path / "through-the-proxy"),
        env=os.environ | {"PATH": str(Path(sys.executable).parent)},
        stdout=subprocess.PIPE,
    )
    rows, error = (await process.communicate())[0].decode().splitlines()
    assert rows == "[('cart-1', 0.5), ('checkout-1', 0.5), ('ledger-1', 0.5)]"
    assert "not found in the namespace shop" in error
