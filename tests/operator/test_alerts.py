"""Alertmanager's webhook. The host here recognises no repeat, so the operator must."""

import asyncio
import base64
import contextlib
import socket
from datetime import UTC, datetime, timedelta

import aiohttp
import pytest
from prometheus_client import REGISTRY

from fleettrace.api.base import PLURAL
from fleettrace.api.status import SeenAlert
from fleettrace_operator.alerts import repeats
from fleettrace_operator.alerts.payload import PostedAlert
from fleettrace_operator.alerts.subject import Subject
from tests.operator.conftest import running_operator
from tests.support.alerts import TOKEN, alert, post
from tests.support.clients import until
from tests.support.daemons import free_port

TRIGGER = {"name": "slow", "type": "Alert", "alert": {"name": "Slow", "labels": {"muted": ""}}}
RING = {"mode": "Ring", "triggers": [TRIGGER], "dataSources": [{"name": "linux.sys_stats"}]}
LATER = "2026-01-01T00:05:00Z"


@pytest.fixture(autouse=True)
def alerts_enabled(cluster, tmp_path):
    (tmp_path / "token").write_text(f"{TOKEN}\n")
    cluster.settings.has_alerts = True
    cluster.settings.alert_token_file = str(tmp_path / "token")


@contextlib.asynccontextmanager
async def receiver(cluster):
    async def listens():
        with contextlib.suppress(aiohttp.ClientConnectorError):
            return await post(address, token=None)

    address = f"127.0.0.1:{free_port()}"
    async with running_operator(cluster, address):
        await until(listens)
        yield address


def counted(result):
    return REGISTRY.get_sample_value("fleettrace_operator_alerts_total", {"result": result})


async def test_only_a_new_firing_alert_that_matches_fires(cluster):
    async with receiver(cluster) as address:
        await cluster.record(**RING)
        others = [alert(alertname="Other"), alert(muted="yes"), alert(namespace="bank")]
        answer = await post(address, *others, alert(status="resolved"))
        assert (answer, cluster.firings) == ((200, {"unmatched": 3, "resolved": 1}), [])
        assert await post(address, alert(), others[2]) == (200, {"matched": 1, "unmatched": 1})
        assert await post(address, alert()) == (200, {"repeated": 1})
        assert await post(address, alert(LATER)) == (200, {"matched": 1})
        assert await post(address, alert()) == (200, {"repeated": 1})
    assert cluster.firings == ["slow", "slow"]


@pytest.mark.slow
async def test_a_standby_and_a_new_leader_know_a_repeat(cluster, monkeypatch):
    async with contextlib.AsyncExitStack() as later:
        async with receiver(cluster) as leader:
            await cluster.record(**RING)
            monkeypatch.setattr(socket, "gethostname", lambda: "standby")
            standby = await later.enter_async_context(receiver(cluster))
            assert await post(standby, alert()) == (200, {"matched": 1})
            assert await post(leader, alert()) == (200, {"repeated": 1})
            distinct = (post(it, alert(job=it)) for it in (leader, standby))
            assert await asyncio.gather(*distinct) == [(200, {"matched": 1})] * 2
        await until(lambda: cluster.api.all("leases")[0]["spec"].get("holderIdentity") == "standby")
        cluster.progress.recorded, cluster.progress.reason = 2, "StoreUnavailable"
        await until(lambda: cluster.status()["nodes"]["recorded"] == 2)
        again = alert(), alert(job=leader), alert(job=standby)
        assert await post(standby, *again) == (200, {"repeated": 3})
    assert len(cluster.firings) == 3


async def test_alertmanager_is_told_to_retry_until_the_host_has_the_alert(cluster):
    async with receiver(cluster) as address:
        cluster.apply(**RING)
        host = await until(cluster.host_pod)
        assert (await post(address, alert()))[0] == 503
        assert await post(address, alert(namespace="bank")) == (200, {"unmatched": 1})
        cluster.host_accepts = False
        cluster.set_host(host, {"running": {}})
        await until(lambda: cluster.status()["phase"] == "Recording")
        assert (await post(address, alert()))[0] == 503
        cluster.host_accepts = True
        assert await post(address, alert()) == (200, {"matched": 1})


async def test_a_host_that_stops_amid_a_request_loses_no_alert_and_gets_none_twice(cluster):
    async with receiver(cluster) as address:
        await cluster.record(**RING)
        cluster.firings_left, both = 1, (alert(job="a"), alert(job="b"))
        assert (await post(address, *both))[0] == 503
        cluster.firings_left = 9
        assert await post(address, *both) == (200, {"repeated": 1, "matched": 1})
    assert [it["alert"]["labels"]["job"] for it in cluster.firing_bodies] == ["a", "b"]


async def test_a_pod_selector_decides_which_pods_an_alert_may_be_about(cluster):
    for name in ("checkout", "search"):
        pod = cluster.put_pod(name)
        cluster.api.put("pods", pod | {"metadata": pod["metadata"] | {"labels": {"app": name}}})
    async with receiver(cluster) as address:
        await cluster.record(target={"podSelector": {"matchLabels": {"app": "checkout"}}}, **RING)
        for pod in ("search", "gone", "checkout,a=b"):
            assert await post(address, alert(pod=pod)) == (200, {"unmatched": 1})
        assert await post(address, alert(namespace="../nodes")) == (200, {"unmatched": 1})
        assert await post(address, alert(pod="checkout")) == (200, {"matched": 1})
        nodes = [alert(namespace=None, node=it) for it in "ab"]
        assert await post(address, *nodes) == (200, {"matched": 1, "unmatched": 1})


async def test_bad_requests_are_refused_with_their_cause(cluster, tmp_path):
    async with receiver(cluster) as address:
        for token in (None, "wrong"):
            assert await post(address, token=token) == (401, "the bearer token is missing or wrong")
        for sent, cause in (
            (post(address, body=b"{"), "'the body': Invalid JSON"),
            (post(address, alert("soon")), "'alerts.0.startsAt': Input should be a valid datetime"),
            (post(address, alert(pod=7)), "'alerts.0.labels.pod': Input should be a valid string"),
        ):
            code, text = await sent
            assert (code, cause in text) == (400, True), text
        assert (await post(address, alert(big="x" * (2 << 20))))[0] == 413
        before, crowd = counted("dropped"), [alert(job=str(it)) for it in range(1002)]
        answer = await post(address, *crowd, truncatedAlerts=5)
        assert answer == (200, {"unmatched": 1000, "dropped": 7})
        assert counted("dropped") == before + 7
        (tmp_path / "token").write_text("")
        assert (await post(address, token=None))[0] == 503


@pytest.mark.slow
async def test_the_generated_token_outlasts_the_operator(cluster):
    def stored():
        found = (it for it in cluster.api.all("secrets") if "alerts" in it["metadata"]["name"])
        return next((base64.b64decode(it["data"]["token"]).decode() for it in found), None)

    async def takes(token):
        return await post(address, token=token) == (200, {})

    cluster.settings.alert_token_file, tokens = None, set()
    for _ in range(2):
        async with receiver(cluster) as address:
            tokens.add(await until(stored))
            await until(lambda: takes(stored()))
            assert not await takes(TOKEN)
    assert len(tokens) == 1


async def test_a_chart_without_alerts_fails_the_session_and_says_why(cluster):
    cluster.settings.has_alerts = False
    async with running_operator(cluster):
        cluster.apply(**RING)
        await until(lambda: cluster.status().get("phase") == "Failed")
    message = cluster.api.all(PLURAL)[0]["status"]["message"]
    assert message == "spec.triggers[0]: the type Alert needs the chart's alerts.enabled=true"


def test_a_forgotten_alert_is_still_a_repeat_and_crowds_out_no_other_trigger():
    def entry(number, trigger="slow"):
        start = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=number)
        return SeenAlert(trigger=trigger, fingerprint=str(number), start_time=start)

    seen = [entry(0, "other")]
    for number in range(100):
        assert not repeats.is_repeat(entry(number), seen)
        seen = repeats.added(entry(number), seen)
    assert len(seen) == repeats.REMEMBERED + 1
    assert all(repeats.is_repeat(entry(it), seen) for it in range(100))
    assert [repeats.is_repeat(entry(it, "other"), seen) for it in (0, 1)] == [True, False]


def test_a_huge_alert_is_cut_to_printable_text_and_keeps_its_subject():
    labels = {f"a{it:03}{'k' * 999}": "\x1b[2J" + "v" * 999 for it in range(100)}
    sent = alert(annotations={"description": "two\nlines " * 999}, pod="checkout", **labels)
    firing = PostedAlert.model_validate(sent).firing("slow", Subject("shop", "checkout"))
    assert firing.cause.startswith("alert Slow about shop/checkout: two lines two")
    assert (firing.alert.labels["pod"], firing.alert.omitted_labels) == ("checkout", 78)
    assert all(it.isprintable() for it in firing.alert.labels.values())
    assert len(firing.model_dump_json()) < 8000
