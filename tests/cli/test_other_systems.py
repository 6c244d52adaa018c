"""The plugin as macOS and Windows would run it, and without the compiled analysis."""

# ruff: noqa: F811 - the tests take the fixtures that are imported here

import asyncio
import json
import sys
import urllib.parse
from pathlib import Path

import aiohttp
import pytest

from fleettrace_cli.kubectl import proxy
from fleettrace_common.results import findings
from tests.analysis import made_up
from tests.cli import summaries
from tests.cli.plugin import plugin  # noqa: F401 - a fixture
from tests.cli.stored import session  # noqa: F401 - a fixture
from tests.operator.conftest import cluster  # noqa: F401 - a fixture

SCRIPT = Path(__file__).with_name("other_system.py")
SUMMARY = summaries.cluster(name=lambda it: f"{it}-日本")
NEEDS = "needs the compiled `fleettrace` package"


def on(system):
    run = f"runpy.run_path({str(SCRIPT)!r})"
    return f"import runpy, sys; sys.argv.insert(1, {system!r}); {run}"


@pytest.fixture
def two_hosts(session, tmp_path):
    """Returns each host's trace. The first host has the node a, and the second the node b."""
    stored = []
    for number, node in enumerate(made_up.two_troubles(), 1):
        stored.append(made_up.serialized(node.packets()))
        session.store(stored[-1], made_up.analyzed(tmp_path, node), host=number)
    session.enter("Succeeded")
    return stored


@pytest.mark.parametrize("system", [pytest.param("darwin", marks=pytest.mark.slow), "win32"])
async def test_a_trace_is_downloaded_and_its_findings_are_printed(session, system, tmp_path):
    session.store(b"\r\n\x1a trace", SUMMARY)
    session.enter("Succeeded", findings.brief(SUMMARY))
    done = await session.plugin("attach", "slow", program=on(system))
    assert (tmp_path / "slow.pftrace").read_bytes() == b"\r\n\x1a trace"
    assert SUMMARY.findings[0].message in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("system", ["darwin", "win32"])
async def test_the_other_commands_work(session, system, tmp_path):
    async def printed(line):
        return (await session.plugin(*line.split(), program=on(system))).stdout

    session.store(b"trace", SUMMARY)
    session.enter("Succeeded", findings.brief(SUMMARY))
    name = "\\u65e5\\u672c" if system == "win32" else "日本"
    for line in ("status slow", "analyze slow", "list"):
        assert name in await printed(line)
    assert "日本" in await printed("analyze slow -o html")
    (tmp_path / "saved.json").write_text(await printed("analyze slow -o json"), "utf-16")
    assert json.loads(await printed("analyze saved.json -o json")) == SUMMARY.to_json()
    assert await printed("record -d 1s --detach --name=new") == (
        "tracesession.fleettrace.dev/new created\n"
    )


@pytest.mark.slow
async def test_on_windows_the_proxy_serves_only_below_its_secret_path(
    cluster, monkeypatch, tmp_path
):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent))
    with monkeypatch.context() as patched:
        patched.setattr(proxy, "sys", type("sys", (), {"platform": "win32"}))
        started = proxy.Proxy([], tmp_path)
        try:
            assert await asyncio.to_thread(started.wait_until_serving)
            with started.connect(5) as sock:
                address = "http://{}:{}".format(*sock.getpeername())
            async with aiohttp.ClientSession(address) as client:
                answers = [await client.get(it) for it in (f"{started.prefix}/api", "/api", "/")]
                assert [it.status for it in answers] == [200, 404, 404]
                assert started.prefix not in await answers[2].text()
        finally:
            started.end()


@pytest.mark.slow
async def test_what_an_older_cluster_cannot_do_is_refused_at_once(session, two_hosts, tmp_path):
    before = set(tmp_path.iterdir())
    for line in (
        "get slow --node=a",
        "get slow --to=one.pftrace",
        "analyze slow -o pprof",
        "open slow --node=a,b",
    ):
        assert NEEDS in (await session.plugin(*line.split(), code=1)).stderr
    assert set(tmp_path.iterdir()) == before


@pytest.mark.slow
async def test_several_hosts_summaries_are_merged_and_their_traces_saved(
    session, two_hosts, tmp_path
):
    merged = json.loads((await session.plugin("analyze", "slow", "-o", "json")).stdout)
    assert sorted(it["node"] for it in merged["findings"]) == ["a", "b"]
    paths = (await session.plugin("get", "slow")).stdout.split()
    assert [(tmp_path / it).read_bytes() for it in paths] == two_hosts


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--node=b", "--finding=1", "--finding=2"])
async def test_with_an_older_cluster_open_serves_the_trace_of_one_host(session, two_hosts, flag):
    merged = json.loads((await session.plugin("analyze", "slow", "-o", "json")).stdout)
    node = "b" if flag == "--node=b" else merged["findings"][int(flag[-1]) - 1]["node"]
    async with (
        session.start("open", "slow", flag, "--no-browser", program=on("win32")) as process,
        aiohttp.ClientSession() as client,
    ):
        link = (await process.stdout.readline()).decode().strip()
        trace, start = [await client.get(link + it) for it in ("trace", "start.json")]
        assert (await trace.read()).endswith(two_hosts["ab".index(node)])
        assert f", on {node}" in urllib.parse.unquote(await start.text())
