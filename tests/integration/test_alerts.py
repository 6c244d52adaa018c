"""A real Prometheus and Alertmanager, with the whole operator and real hosts, and no cluster."""

import asyncio
import contextlib
import json
import re
import socket

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from e2e.cluster.commands import run
from fleettrace_common.control import monitoring as monitoring_port
from fleettrace_common.plan.job import Webhook
from fleettrace_operator.alerts.receiver import PATH
from tests.integration.kubelet import NUMBERS, stored
from tests.operator.conftest import running_operator
from tests.support import installed, monitoring, trace_processor
from tests.support.alerts import NODE_EXPORTER, STATE_METRICS, TOKEN, Hook
from tests.support.clients import until
from tests.support.daemons import free_port
from tools.generate import ROOT

pytestmark = [pytest.mark.outside, pytest.mark.timeout(300)]

RULE = {
    "alert": "CheckoutSlow",
    # A scrape that times out on a busy machine must not end the alert.
    "expr": "last_over_time(checkout_seconds[1m]) > 1"
    ' and on() max_over_time(fleettrace_sessions{phase="Recording"}[1m]) > 0',
    "labels": {"severity": "page"},
    "annotations": {"summary": "A checkout takes {{ $value }} s."},
}
STACK_RULES = [
    {"alert": name, "expr": expression}
    for name, expression in {
        "Watchdog": "vector(1)",
        "InfoInhibitor": "group by (namespace) (last_over_time(checkout_seconds[1m]))",
        "KubePodCrashLooping": 'last_over_time(waiting{job="kube-state-metrics"}[1m]) > 0',
        "KubeDeploymentReplicasMismatch": 'last_over_time(missing{job="kube-state-metrics"}[1m])',
        "NodeSystemSaturation": 'last_over_time(load{job="node-exporter"}[1m]) > 2',
    }.items()
]
"""Simple rules whose alerts have the labels of those of kube-prometheus-stack."""
EXPORTERS = {
    "/state": (STATE_METRICS, 'waiting{namespace="shop",pod="checkout",container="app",uid="1"} 1'),
    "/honored": (STATE_METRICS, 'missing{namespace="shop",deployment="checkout"} 1'),
    "/node": (NODE_EXPORTER, "load 9"),
    "/tenant": (
        STATE_METRICS | {"namespace": "bank"},
        'waiting{namespace="shop",pod="checkout",node="c"} 1',
    ),
}
"""By its path, each target's labels and its one series. Only /honored has honor_labels."""


@pytest.fixture(autouse=True)
def packages():
    installed.monitoring()


@pytest.fixture
async def latencies():
    """An app's metrics: the seconds of a checkout, by namespace. Yields them and their address."""
    seconds = {}

    async def metrics(_):
        lines = (
            f'checkout_seconds{{namespace="{namespace}",pod="checkout"}} {it}\n'
            for namespace, it in seconds.items()
        )
        return web.Response(text="".join(lines))

    app = web.Application()
    app.router.add_get("/metrics", metrics)
    async with TestServer(app) as server:
        yield seconds, f"127.0.0.1:{server.port}"


@pytest.fixture
async def exporters():
    """Yields the list of the paths that have their series by now, and the targets."""
    troubled = []

    async def metrics(request):
        return web.Response(text=f"{EXPORTERS[request.path][1]}\n" * (request.path in troubled))

    app = web.Application()
    app.router.add_get("/{path}", metrics)
    async with TestServer(app) as server:
        address = f"127.0.0.1:{server.port}"
        yield (
            troubled,
            [(address, it | {"__metrics_path__": path}) for path, (it, _) in EXPORTERS.items()],
        )


@pytest.fixture
async def scraped():
    """The address of the monitoring port of the operators in this process."""
    async with monitoring_port.serving(address := f"127.0.0.1:{free_port()}"):
        yield address


@pytest.mark.parametrize("hosts", [1, 2])
async def test_an_alert_lands_one_snapshot_and_one_notification_each_time_it_begins(
    hosts,
    kubelet,
    plugin,
    daemons,
    latencies,
    exporters,
    scraped,
    tmp_path,
    monkeypatch,
):
    """Each of two Alertmanagers posts to a replica of its own, and repeats itself every second.

    The exporters' alerts come last, to a second trigger that takes any alert without a severity.
    """

    async def repeats():
        found = await prometheus.query('fleettrace_operator_alerts_total{result="repeated"}')
        return float(found[0]["value"][1]) if found else 0

    async def more_repeats():
        enough = await repeats() + 5
        async with asyncio.timeout(30):
            while await repeats() < enough:
                await asyncio.sleep(0.2)

    def alertmanager(replica):
        config = monitoring.alertmanager_config(tmp_path / "token", f"http://{replica}{PATH}")
        config["route"]["routes"][0] |= {"group_interval": "1s", "repeat_interval": "1s"}
        return monitoring.alertmanager(daemons, tmp_path, config)

    def operator(name, address):
        monkeypatch.setattr(socket, "gethostname", lambda: name)
        return running_operator(played, address)

    played, (seconds, app) = kubelet.cluster, latencies
    (tmp_path / "token").write_text(TOKEN)
    (rules := tmp_path / "rules").write_text(
        json.dumps({"groups": [{"name": "a", "rules": [RULE, *STACK_RULES]}]})
    )
    replicas = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    condition = {"name": "CheckoutSlow", "labels": {"severity": "page"}}
    trigger = {"name": "slow", "type": "Alert", "alert": condition, "cooldown": "0s"}
    stack = trigger | {"name": "stack", "alert": {"labels": {"severity": ""}}, "maxCount": 9}
    troubled, exporter_targets = exporters
    played.put_pod("checkout", node="c")
    node = {"metadata": {"name": "c"}, "status": {"addresses": [{"address": "127.0.0.1"}]}}
    played.api.put("nodes", node)
    async with Hook().running() as hook, contextlib.AsyncExitStack() as later:
        played.settings.has_alerts, played.settings.alert_token_file = True, str(tmp_path / "token")
        played.settings.webhooks = {"oncall": Webhook(url=hook.url)}
        async with operator("first", replicas[0]):
            played.apply(
                hosts=hosts, mode="Ring", triggers=[trigger, stack], notify=["oncall"], **NUMBERS
            )
            await kubelet.reaches("Recording")
            await later.enter_async_context(operator("second", replicas[1]))
            alertmanagers = list(map(alertmanager, replicas))
            honored = [exporter_targets.pop(1)]
            targets = [(app, {}), (scraped, {}), *exporter_targets]
            prometheus = monitoring.prometheus(
                daemons, tmp_path, targets, alertmanagers, [rules], honored
            )
            troubled.append("/tenant")
            seconds |= {"bank": 9, "shop": 2}
            await until(lambda: played.status().get("notifications"), 60)
        await more_repeats()
        assert played.status()["triggers"][0]["fired"] == 1
        seconds["shop"] = 0
        await until(lambda: is_resolved(prometheus))
        seconds["shop"] = 3
        await until(lambda: len(played.status()["notifications"]) == 2, 60)
        await more_repeats()
        status = played.status()
        shown = (await plugin("analyze", "slow", "--snapshot=2")).stdout
        troubled += EXPORTERS
        await until(lambda: len(played.status()["notifications"]) >= 5, 60)
        assert [it["fired"] for it in played.status()["triggers"]] == [2, 3]
        firing = await prometheus.query('ALERTS{alertstate="firing",severity=""}')
    assert {it["metric"]["alertname"] for it in firing} == {it["alert"] for it in STACK_RULES}
    told, of_the_stack = hook.messages[:2], hook.messages[2:]
    assert sorted(it["cause"] for it in of_the_stack) == [
        "alert KubeDeploymentReplicasMismatch about shop/checkout",
        "alert KubePodCrashLooping about shop/checkout",
        "alert NodeSystemSaturation about c",
    ]
    assert all(stored(url).exists() for it in of_the_stack for url in it["urls"])
    causes = [f"alert CheckoutSlow about shop/checkout: A checkout takes {it} s." for it in (2, 3)]
    assert [(it["snapshot"], it["cause"]) for it in told] == list(enumerate(causes, 1))
    assert [len(it["urls"]) for it in hook.messages] == [hosts] * 5
    assert {it["analysis"] for it in hook.messages} == {"nothing could be checked in this trace"}
    assert (status["triggers"][0]["fired"], len(status["artifacts"])) == (2, 2 * hosts)
    assert "bank" not in json.dumps([status, hook.messages])
    assert re.search(f"Trigger slow fired .* into the trace: {causes[1]}", shown), shown
    assert "severity=page" in shown
    for url in hook.messages[0]["urls"]:
        (fired,) = json.loads(stored(url).with_name("summary.json").read_text())["triggers"]
        assert (fired["cause"], fired["alert"]["labels"]["pod"]) == (causes[0], "checkout")
        with trace_processor.opened(stored(url).read_bytes()) as trace:
            slices = "select ts, string_value from slice join args using (arg_set_id)"
            assert (fired["timeNs"], causes[0]) in trace.rows(f"{slices} where name = 'slow'")


async def is_resolved(prometheus):
    return not await prometheus.query('ALERTS{alertname="CheckoutSlow",namespace="shop"}')


def test_promtool_and_amtool_accept_what_is_shipped():
    assert "7 rules found" in run("promtool", "check", "rules", monitoring.RULES)
    assert "SUCCESS" in run("promtool", "test", "rules", ROOT / "tests/project/rules_test.yaml")
    example = f"--config.file={ROOT / 'examples/alertmanager.yaml'}"
    assert run("amtool", "config", "routes", "test", example, "a=b").strip() == "fleettrace,oncall"


async def test_every_query_of_the_dashboard_finds_data(cluster, daemons, scraped, tmp_path):
    """The receiver's series appear with its first spans, so that query only has to be valid."""
    cluster.settings.webhooks = {"oncall": Webhook()}
    daemons.relay("a", flags=[f"--monitoring={(agent := f'127.0.0.1:{free_port()}')}"])
    prometheus = monitoring.prometheus(daemons, tmp_path, [(scraped, {}), (agent, {})])
    async with running_operator(cluster):
        await cluster.record()
        for panel in json.loads(monitoring.DASHBOARD.read_text())["panels"]:
            for target in panel["targets"]:
                query = re.sub(r"\$__(rate_interval|range)", "1m", target["expr"])
                await prometheus.query(query)
                if "fleettrace_otlp" not in query:
                    await until(lambda query=query: prometheus.query(query))
