"""Namespaces under the chart's limits.perNamespace, on a real operator and a store on disk."""

import asyncio
import json

import pytest

from fleettrace.api.base import API_VERSION, KIND, PLURAL
from fleettrace.api.limits import NamespaceLimits
from fleettrace.api.questions import QUESTIONS
from fleettrace.api.status import now
from fleettrace.report import Progress
from fleettrace_common.plan.policy import Store, Webhook
from fleettrace_operator.state import pods
from fleettrace_operator.state.host import HostPod
from tests.cli import plugin as plugins
from tests.operator import test_asking
from tests.operator.cluster import RUNNING
from tests.operator.conftest import running_operator
from tests.support.clients import until

MIB = 1 << 20

asker, plugin = test_asking.asker, plugins.plugin


class Tenants:
    """Each session is named like NAMESPACE-NUMBER."""

    def __init__(self, cluster, store):
        self._api, self._limits, self._store = cluster.api, cluster.settings.limits, store

    def limit(self, **entry):
        self._limits.per_namespace["shop"] = NamespaceLimits(**entry)

    def apply(self, name, **spec):
        metadata = {"name": name, "namespace": name.partition("-")[0]}
        body = {"apiVersion": API_VERSION, "kind": KIND, "metadata": metadata, "spec": spec}
        return self._api.put(PLURAL, body)

    def status(self, name):
        (body,) = (it for it in self._api.all(PLURAL) if it["metadata"]["name"] == name)
        return body.get("status", {})

    async def reaches(self, name, phase):
        await until(lambda: self.status(name).get("phase") == phase)
        return self.status(name)["message"]

    def host_pods(self, name):
        return [it for it in self._api.all("pods") if f"host-{name}-" in it["metadata"]["name"]]

    async def job(self, name):
        return HostPod.read((await until(lambda: self.host_pods(name)))[0]).job

    def fill(self, path, size):
        (file := self._store / path).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(bytes(size))
        return file


@pytest.fixture
def tenants(cluster, tmp_path):
    return Tenants(cluster, tmp_path / "store")


async def test_a_session_that_waits_for_its_namespace_holds_up_no_other(cluster, tenants):
    cluster.settings.limits.max_concurrent_sessions = 3
    tenants.limit(max_concurrent_sessions=2)
    first, *_ = (tenants.apply(f"shop-{it}") for it in (1, 2, 3))
    async with running_operator(cluster):
        own = await tenants.reaches("shop-3", "Pending")
        assert own.endswith("limits.perNamespace.shop.maxConcurrentSessions is 2")
        tenants.apply("bank-1")
        await tenants.reaches("bank-1", "Starting")
        tenants.apply("mail-1")
        message = await tenants.reaches("mail-1", "Pending")
        assert message.endswith("limits.maxConcurrentSessions is 3")
        cluster.api.delete(PLURAL, first)
        await tenants.reaches("mail-1", "Starting")
        await until(lambda: tenants.status("shop-3")["message"] == message)


async def test_a_spec_that_is_edited_in_the_queue_is_checked_as_it_starts(cluster, tenants):
    cluster.settings.webhooks["oncall"] = Webhook(url="http://127.0.0.1:1")
    tenants.limit(max_concurrent_sessions=1, webhooks=[])
    first, second = tenants.apply("shop-1"), tenants.apply("shop-2")
    async with running_operator(cluster):
        await tenants.reaches("shop-2", "Pending")
        cluster.api.put(PLURAL, second | {"spec": {"mode": "Ring", "notify": ["oncall"]}})
        cluster.api.delete(PLURAL, first)
        assert await tenants.reaches("shop-2", "Failed") == (
            "spec.notify: oncall is not among the chart's limits.perNamespace.shop.webhooks (none)"
        )


async def test_sessions_that_start_together_are_promised_no_byte_twice(cluster, tenants):
    tenants.limit(max_stored_size="64Mi")
    names = ["shop-1", "shop-2", "shop-3"]
    for name in (*names, "bank-1"):
        tenants.apply(name)
    async with running_operator(cluster):
        jobs = [await tenants.job(it) for it in names]
        assert sorted(it.room.size // MIB for it in jobs) == [8, 16, 32]
        assert (await tenants.job("bank-1")).room is None
    largest = max(jobs, key=lambda it: it.room.size)
    tenants.fill(f"{largest.folder}/parts/00000000", 3 * MIB)
    tenants.fill(f"{largest.folder}/snapshots/01-a/_answers/tables-1/file", 2 * MIB)
    async with running_operator(cluster):
        tenants.apply("shop-4")
        assert (await tenants.job("shop-4")).room.size == 3 * MIB


async def test_every_file_of_a_namespace_counts_until_it_is_deleted(cluster, tenants, tmp_path):
    cluster.settings.stores["inner"] = Store(url=f"file://{tmp_path}/store/shop/inner")
    tenants.limit(max_stored_size="8Mi")
    trace = tenants.fill("shop/a/prefix/deleted/uid/trace.pftrace", 4 * MIB)
    for path in ("shop/deleted/uid/_answers/a/b", "shop-2/a", "shop/inner/bank/a"):
        tenants.fill(path, 2 * MIB)
    async with running_operator(cluster):
        tenants.apply("shop-1")
        assert (await tenants.reaches("shop-1", "Failed")).startswith(
            "spec.storage: there is no room for a trace, as the namespace has stored 6Mi, against "
            "a limit of 8Mi (the chart's limits.perNamespace.shop.maxStoredSize)"
        )
        trace.unlink()
        tenants.apply("shop-2")
        assert (await tenants.job("shop-2")).room.size == 3 * MIB


async def test_a_host_that_takes_over_gets_only_what_is_free_by_then(cluster, tenants):
    tenants.limit(max_stored_size="16Mi")
    cluster.progress = Progress(phase="Recording", reason="Recording", start_time=now())
    async with running_operator(cluster):
        tenants.apply("shop-1", mode="Ring", triggers=[{"name": "a"}])
        first = await tenants.job("shop-1")
        pod = cluster.set_host(cluster.host_pod(), RUNNING)
        await tenants.reaches("shop-1", "Recording")
        tenants.fill(f"{first.folder}/snapshots/01-a/trace.pftrace", 4 * MIB)
        cluster.api.delete("pods", pod)
        second = await tenants.job("shop-1")
    assert [(it.takeovers, it.room.size / MIB) for it in (first, second)] == [(0, 8), (1, 6)]


async def test_a_store_that_cannot_be_measured_gives_no_room(cluster, tenants, tmp_path):
    (tmp_path / "store").touch()
    tenants.limit(max_stored_size="1Gi")
    tenants.apply("shop-1")
    async with running_operator(cluster):
        assert "cannot measure" in await tenants.reaches("shop-1", "Failed")


async def test_the_status_has_the_scope_that_the_host_got(cluster, tenants, plugin):
    cluster.settings.limits.cluster_scope = ["bank"]
    names = ["shop-1", "bank-1"]
    async with running_operator(cluster):
        for name in names:
            tenants.apply(name)
        await until(lambda: all(tenants.status(it).get("scope") for it in names))
    assert [tenants.status(it)["scope"] for it in names] == ["Namespace", "Cluster"]
    assert "\nScope: Namespace, so" in (await plugin("status", "shop-1")).stdout


async def test_the_namespace_with_the_fewest_answers_gets_the_next_pod(cluster, tenants, asker):
    def asking():
        return sorted(
            json.loads(it["metadata"]["annotations"][pods.JOB_ANNOTATION])["namespace"]
            for it in asker.kubelet.pods()
        )

    async def post(namespace, words):
        body = asker.post(
            namespace, ask="Summary", trace=asker.put(namespace=namespace, name=words)
        )
        await until(lambda: words in (asker.status(body).message or "").lower())
        return body

    cluster.settings.limits.max_concurrent_answers = 3
    tenants.limit(max_concurrent_answers=1)
    async with running_operator(cluster):
        await post("shop", "pod")
        await post("shop", "shop.maxconcurrentanswers")
        first, *_ = [await post("bank", it) for it in ("pod", "starting", "waiting")]
        await post("mail", "limits.maxconcurrentanswers")
        cluster.api.delete(QUESTIONS, first)
        await until(lambda: asking() == ["bank", "mail", "shop"])


async def test_an_answer_that_does_not_fit_is_not_kept(cluster, tenants, asker):
    trace, before = asker.put(), asker.files()
    used = sum((asker.store / it).stat().st_size for it in before)
    async with running_operator(cluster), asker.kubelet.running():
        for free, start in ((0, "an answer, as"), (100, "an answer of")):
            tenants.limit(max_stored_size=used + free)
            answer = await asker.ask(ask="Summary", trace=trace)
            assert answer.message.startswith(f"there is no room for {start}")
            assert (answer.reason, asker.files()) == ("OverLimit", before)
        assert len(asker.kubelet.started) == 1
        assert (await asker.ask(ask="Files", trace=trace)).artifacts


async def test_a_list_does_not_name_the_store_of_another_namespace(
    cluster, tenants, asker, tmp_path
):
    (tmp_path / "a file").touch()
    cluster.settings.stores["vault"] = Store(url=f"file://{tmp_path}/a file/store")
    tenants.limit(stores=["default"])
    async with running_operator(cluster):
        assert await asker.listed() == []
        assert "vault" in (await asker.ask(namespace="bank", ask="List")).warnings[0]


async def test_doctor_tells_a_tenant_its_limits_and_keeps_to_them(
    cluster, tenants, asker, plugin, tmp_path
):
    settings = cluster.settings
    settings.stores["own"] = settings.stores["default"]
    settings.webhooks["bank"] = Webhook()
    settings.limits.cluster_scope = ["bank"]
    settings.limits.per_namespace["bank"] = NamespaceLimits(max_hosts=3)
    tenants.limit(stores=["own"], webhooks=[], presets=["apps"], max_stored_size="1Gi")
    tenants.fill("shop/a", 2 * MIB)
    cluster.api.forbidden.add(("list", "deployments"))
    async with running_operator(cluster):
        doctor = asyncio.create_task(plugin("doctor", code=1))
        pod = await until(cluster.host_pod, 60)
        cluster.api.delete("pods", pod)
        printed = (await doctor).stdout
    assert [it.config.name for it in HostPod.read(pod).job.config.data_sources] == [
        "k8s.containers"
    ]
    assert printed.splitlines()[1:5] == [
        "skipped installation: you may not read fleettrace's own pods and settings",
        "ok      scope: shop has Namespace, so its sessions name nothing of another namespace",
        "ok      limits: maxConcurrentAnswers 2; maxDuration 1h; maxFlightRecording 24h; "
        "maxHosts 16; maxFollowedNodes 20; maxStoredSize 1Gi; presets apps; stores own; "
        "webhooks none",
        "ok      stored in own: the namespace has used 2Mi of 1Gi",
    ]
    assert "bank" not in printed
