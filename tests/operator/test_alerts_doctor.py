"""What `doctor` says of the last alerts, and of the objects for the Prometheus operator."""

import asyncio
import json
import socket
import urllib.request
from datetime import datetime

import pytest
import yaml

from fleettrace.api import status
from fleettrace.api.status import Alert, TriggerStatus
from fleettrace_cli.kubectl.cluster import Cluster, PluginError
from fleettrace_cli.kubectl.doctor import alerts, prometheus
from fleettrace_operator.alerts import journal
from fleettrace_operator.session import status_writer
from tests.operator.test_alerts import RING, alerts_enabled, receiver  # noqa: F401 - a fixture
from tests.support.alerts import START, STATE_METRICS, alert, post
from tests.support.clients import until
from tools.generate import ROOT

STRATEGY = "alertmanagerConfigMatcherStrategy"
EXCEPT_OWN = {STRATEGY: {"type": "OnNamespaceExceptForAlertmanagerNamespace"}}


class Reader(Cluster):
    """Reads from the tests' API server as the plugin does, without starting kubectl."""

    def __init__(self, served):
        self.is_allowed = True
        self._served = served

    def get(self, path):
        if not self.is_allowed:
            raise PluginError("forbidden", 403)
        with urllib.request.urlopen(f"http://127.0.0.1:{self._served.api_port}{path}") as answer:
            return json.load(answer)


@pytest.fixture
def reader(cluster):
    return Reader(cluster)


@pytest.fixture
def says(cluster, reader, monkeypatch):
    """Waits until a check has a text, and returns all checks by their names."""

    async def checks_with(name, text):
        (config_map,) = cluster.api.all("configmaps")
        made = await asyncio.to_thread(list, alerts.checks(reader, config_map))
        found = {it.check: it for it in made}
        return name in found and text in found[name].found and found

    monkeypatch.setattr(journal, "_PACE", 0)
    monkeypatch.setattr(status_writer, "_FIGURES_PACE", 0)
    cluster.api.put("configmaps", {"metadata": {"name": "fleettrace-alerts", "namespace": "ops"}})
    return lambda name, text: until(lambda: checks_with(name, text))


async def test_it_says_why_the_last_alert_fired_nothing(cluster, says, monkeypatch):
    missed, selector = "last missed alert", {"podSelector": {"matchLabels": {"app": "checkout"}}}
    pod = cluster.put_pod("checkout")
    cluster.api.put("pods", pod | {"metadata": pod["metadata"] | {"labels": {"app": "checkout"}}})
    await says("alerts", "no request has reached it yet")
    async with receiver(cluster) as leader:
        assert (await says("alerts", "answered with 401"))["alerts"].result == "FAILED"
        await cluster.record(target=selector | {"nodeNames": ["a"]}, **RING)
        monkeypatch.setattr(socket, "gethostname", lambda: "standby")
        noted = cluster.api.requests["patch", "configmaps"]
        async with receiver(cluster) as standby:
            # Its answer to the first request, which has no token, must not be noted last.
            await until(lambda: cluster.api.requests["patch", "configmaps"] > noted)
            for address, labels, reason in (
                (leader, {"namespace": None}, "Slow fired nothing, because its labels name"),
                (standby, {"namespace": "bank"}, "bank fired nothing, because no session"),
                (leader, {"muted": "private"}, "no trigger of shop/slow matches"),
                (standby, {"pod": "private"}, "the podSelector of shop/slow matches none"),
                (leader, {"namespace": None, "node": "b"}, "shop/slow does not record its node"),
            ):
                sent = alert(annotations={"summary": "private"}, team="private", **labels)
                await post(address, sent)
                checks = await says(missed, reason)
                assert {(it.result, it.cure) for it in checks.values()} == {("ok", "")}
                assert "private" not in json.dumps(cluster.api.all("configmaps"))
        await post(leader, alert(**STATE_METRICS | {"namespace": "obs", "node": "a"}))
        assert "alerts.exporters" in (await says(missed, "the namespace obs"))[missed].cure
        await post(leader, alert(alertname="Watchdog", namespace=None), alert())
        assert "obs" in (await says("last matched alert", "slow of shop/slow"))[missed].found
        cluster.host_accepts = False
        await post(leader, alert(job="new"))
        await says(missed, "Alertmanager was told to try again")
        cluster.host_accepts = True
        await post(leader, alert(job="new"))
        assert missed not in await says("alerts", "answered with 200")


async def test_it_says_that_the_host_ignored_the_alert(cluster, says, reader):
    def last_fired_for(name, **fields):
        last = Alert(name=name, start_time=datetime.fromisoformat(START))
        state = TriggerStatus(name="slow", fired=1, last_time=earlier, last_alert=last, **fields)
        cluster.progress.triggers = [state]

    check, earlier = "last matched alert", status.now()
    async with receiver(cluster) as address:
        last_fired_for("Slow", ignored=1)
        await cluster.record(**RING)
        await post(address, alert())
        assert "fired nothing" not in (await says(check, "reached the trigger"))[check].found
        last_fired_for("Other", ignored=1)
        await says(check, "but fired nothing, because that was in its cooldown")
        last_fired_for("Other", ignored=1, ignored_since=earlier)
        await says(check, "has used up its maxCount")
        reader.is_allowed = False
        assert "fired nothing" not in (await says(check, "reached the trigger"))[check].found


def put(served, plural, namespace, spec, name="kps", **labels):
    metadata = {"name": name, "namespace": namespace, "labels": labels}
    served.api.put(plural, {"metadata": metadata, "spec": spec})


async def checked(reader):
    return await asyncio.to_thread(list, prometheus.checks(reader, "ops", "fleettrace"))


async def test_it_names_the_label_that_prometheus_asks_for(cluster, reader):
    put(cluster, "podmonitors", "ops", {}, "fleettrace")
    put(cluster, "prometheusrules", "ops", {}, "fleettrace", release="kps")
    assert await checked(reader) == []
    wanted = {"matchLabels": {"release": "kps"}}
    spec = {"podMonitorSelector": wanted, "ruleSelector": wanted, "podMonitorNamespaceSelector": {}}
    put(cluster, "prometheuses", "monitoring", spec)
    assert [(it.result, it.cure) for it in await checked(reader)] == [
        ("FAILED", "set the chart's podMonitor.labels to {release: kps}"),
        ("FAILED", "change ruleNamespaceSelector of monitoring/kps"),
    ]
    put(cluster, "podmonitors", "ops", {}, "fleettrace", release="kps")
    put(cluster, "prometheuses", "monitoring", spec | {"ruleNamespaceSelector": {}})
    assert [it.result for it in await checked(reader)] == ["ok", "ok"]
    reader.is_allowed = False
    assert await checked(reader) == []


@pytest.mark.parametrize(
    ("namespace", "spec", "result", "found"),
    [
        ("monitoring", {}, "FAILED", "only alerts whose label namespace is monitoring"),
        ("monitoring", EXCEPT_OWN, "ok", "every namespace"),
        ("monitoring", {"alertmanagerConfiguration": {"name": "kps"}}, "ok", "every namespace"),
        ("shop", EXCEPT_OWN, "ok", "only alerts whose label namespace is shop"),
        ("shop", {STRATEGY: {"type": "None"}}, "ok", "every namespace"),
        (
            "shop",
            {"alertmanagerConfigNamespaceSelector": None},
            "FAILED",
            "no Alertmanager selects",
        ),
    ],
)
async def test_it_says_which_alerts_the_example_gets(
    cluster, reader, namespace, spec, result, found
):
    example = (ROOT / "examples/alertmanager-config.yaml").read_text()
    config = yaml.safe_load(example.replace(".fleettrace.svc", ".ops.svc"))
    put(cluster, "alertmanagerconfigs", namespace, config["spec"])
    put(cluster, "alertmanagerconfigs", "bank", {"receivers": [{"name": "other"}]})
    stack = {"alertmanagerConfigSelector": {}, "alertmanagerConfigNamespaceSelector": {}}
    put(cluster, "alertmanagers", "monitoring", stack | spec)
    (check,) = await checked(reader)
    assert (check.result, found in check.found) == (result, True), check
