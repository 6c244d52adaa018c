"""Alerts and notifications of a flight recorder whose real host is evicted or lost."""

import pytest

from fleettrace_common.plan.job import Webhook
from tests.integration.kubelet import NUMBERS
from tests.operator.conftest import running_operator
from tests.support.alerts import TOKEN, Hook, alert, post
from tests.support.clients import until
from tests.support.daemons import free_port

pytestmark = [pytest.mark.slow, pytest.mark.timeout(300)]

TRIGGER = {"name": "slow", "type": "Alert", "alert": {}, "delay": "0s", "cooldown": "0s"}


@pytest.mark.parametrize(
    ("hosts", "fault", "next_snapshot"), [(1, "evict", 3), (2, "lose", 2), (2, "evict", 3)]
)
async def test_a_new_host_fires_for_a_new_alert_and_not_for_a_repeat(
    hosts,
    fault,
    next_snapshot,
    kubelet,
    tmp_path,
):
    """An evicted host hands over its ring, which takes a number and gets no notification."""

    def next_pod():
        return kubelet.pod(1 if hosts > 1 else None)

    def is_gone():
        names = [it["metadata"]["name"] for it in kubelet.cluster.api.all("pods")]
        return status["hostPod"] not in names

    slower = alert(alertname="Slower", node="a")
    settings, address = kubelet.cluster.settings, f"127.0.0.1:{free_port()}"
    (tmp_path / "token").write_text(TOKEN)
    settings.has_alerts, settings.alert_token_file = True, str(tmp_path / "token")
    async with Hook().running() as hook:
        settings.webhooks = {"oncall": Webhook(url=hook.url)}
        async with running_operator(kubelet.cluster, address):
            ring = {"mode": "Ring", "triggers": [TRIGGER], "notify": ["oncall"]}
            kubelet.cluster.apply(hosts=hosts, **ring, **NUMBERS)
            await kubelet.records(0)
            assert await post(address, alert()) == (200, {"matched": 1})
            status = await kubelet.status_with(lambda it: it.get("notifications"))
            kubelet.held = {None, 1}
            getattr(kubelet, fault)(status["hostPod"])
            await until(is_gone, 60)
            assert (await post(address, slower))[0] == 503
            await until(next_pod, 60)
            assert (await post(address, slower))[0] == 503
            kubelet.held = set()
            await kubelet.records(1)
            answer = await post(address, alert(), slower)
            assert answer == (200, {"repeated": 1, "matched": 1})
            await kubelet.status_with(lambda it: len(it["notifications"]) == 2)
    assert [(it["snapshot"], it["alert"]["name"], len(it["urls"])) for it in hook.messages] == [
        (1, "Slow", hosts),
        (next_snapshot, "Slower", hosts),
    ]
    assert {it["analysis"] for it in hook.messages} == {"nothing could be checked in this trace"}
