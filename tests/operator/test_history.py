"""What the operator does for a session with spec.keep."""

import asyncio

import pytest

from fleettrace.api import status
from fleettrace.api.base import PLURAL
from fleettrace.api.status import History, TriggerStatus
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.pods import LAST_HOST_ANNOTATION
from tests.operator.cluster import RUNNING
from tests.operator.test_following import Shop
from tests.support.clients import until

pytestmark = pytest.mark.usefixtures("operator")

KEEP = {"mode": "Ring", "keep": "5m"}


async def recording(cluster, **spec):
    cluster.progress.start_time = status.now()
    session = await cluster.record(**KEEP, **spec)
    await until(lambda: cluster.status().get("recorder"))
    return session


async def replaced(cluster):
    first = cluster.host_pod()
    cluster.api.delete("pods", first)
    return await until(
        lambda: (it := cluster.host_pod()) and it["metadata"] != first["metadata"] and it
    )


async def test_histories_and_their_agents_stay_through_a_gap_and_go_with_the_session(cluster):
    cluster.api.put("nodes", {"metadata": {"name": "bare"}})
    session = await recording(cluster)
    uid = session["metadata"]["uid"]
    (daemon_set,) = await until(lambda: cluster.api.all("daemonsets"))
    cluster.add_node("bare")
    agent = next(it for it in cluster.api.all("pods") if it["metadata"]["name"] == "agent-bare")
    agent["metadata"]["labels"] = daemon_set["metadata"]["labels"]
    cluster.api.put("pods", agent)
    await until(lambda: cluster.routes.count([uid]) == 3)
    await replaced(cluster)
    await until(lambda: cluster.routes[-3:] == [[]] * 3)
    assert cluster.leases[-3:] == [[uid]] * 3
    assert [it["metadata"]["uid"] for it in cluster.api.all("daemonsets")] == [
        daemon_set["metadata"]["uid"]
    ]
    assert (
        "only the nodes' own history is recorded"
        in cluster.status()["nodes"]["problems"][0]["message"]
    )
    cluster.api.delete(PLURAL, session)
    await until(lambda: cluster.leases[-3:] == [[]] * 3)


async def test_the_next_host_can_reach_a_node_that_no_longer_matches(cluster):
    pods = [cluster.put_pod(f"on-{it}", it) for it in "ab"]
    session = await recording(cluster, target={"podSelector": {}})
    cluster.api.delete("pods", pods[1])
    job = HostPod.read(second := await replaced(cluster)).job
    assert (job.nodes, job.former_nodes) == (["a"], ["b"])
    await until(lambda: cluster.routes[-2:] == [[]] * 2)
    cluster.set_host(second, RUNNING)
    await until(lambda: cluster.routes[-2:] == [[session["metadata"]["uid"]]] * 2)


async def test_a_host_is_told_the_nodes_that_a_pods_calls_lead_to(cluster):
    shop = Shop(cluster)
    await until(lambda: len(cluster.routes) >= 40)
    shop.service("db", "10.1.0.1", [7])
    shop.pod("report", 9)
    shop.connect(1, "10.1.0.1", 7)
    shop.connect(9, "10.1.0.1", 7)
    await recording(cluster)
    cluster.progress.questions = ["shop/api-1", "shop/gone", "shop/../secrets"]
    await until(lambda: len(cluster.answers) >= 3)
    assert {it["pod"]: it["nodes"] for it in cluster.answers} == {
        "shop/api-1": ["n1", "n7", "n9"],
        "shop/gone": [],
        "shop/../secrets": [],
    }


async def test_the_status_has_the_history_and_an_ignored_trigger_gets_one_event(cluster):
    await recording(cluster, triggers=[{"name": "t"}])
    cluster.progress.history = History(least_seconds=40, least_node="b", most_seconds=300)
    cluster.progress.triggers = [TriggerStatus(name="t", ignored=1, ignored_since=status.now())]
    await until(lambda: cluster.status().get("history", {}).get("leastNode") == "b")
    cluster.progress.triggers[0].fired = 1
    await until(lambda: cluster.status()["triggers"][0]["fired"])
    await asyncio.sleep(0.1)
    (said,) = (
        it["message"] for it in cluster.api.all("events") if it["reason"] == "TriggerIgnored"
    )
    assert said.startswith("t: it is ignored from now on")


async def test_the_last_host_is_stopped_so_that_it_fetches_the_histories(cluster):
    await recording(cluster)
    host = cluster.host_pod()
    host["metadata"]["annotations"][LAST_HOST_ANNOTATION] = "true"
    assert not cluster.stopped
    cluster.api.put("pods", host)
    await until(lambda: cluster.stopped)
