"""Notifications of snapshots, with a host that the test plays and a real store and webhook."""

import asyncio
import contextlib
import json
import logging
import ssl
from datetime import UTC, datetime, timedelta

import pytest
from prometheus_client import REGISTRY

from fleettrace.api import status
from fleettrace.api.base import PLURAL, SpecError
from fleettrace.api.status import Analysis, Artifact, HostStatus, TriggerStatus
from fleettrace.report import HostReport
from fleettrace_common.control.authority import Authorities
from fleettrace_common.plan import job
from fleettrace_common.plan.job import Webhook
from fleettrace_common.results import findings
from fleettrace_common.stores.folders import Folder
from fleettrace_operator.context import Context
from fleettrace_operator.kube.client import Kube
from fleettrace_operator.kube.login import Login
from fleettrace_operator.notifications import (
    contents,
    formats,
    ignored,
    message,
    notifier,
    snapshots,
    webhook,
)
from fleettrace_operator.notifications.snapshots import Snapshot
from fleettrace_operator.notifications.webhook import DeliveryError
from fleettrace_operator.session import status_writer
from fleettrace_operator.state.host import HostPod
from fleettrace_operator.state.session import Session
from tests.cli import summaries
from tests.operator.conftest import running_operator
from tests.support import busy_node
from tests.support.alerts import Hook
from tests.support.clients import until
from tests.support.daemons import free_port
from tests.support.jobs import POLICY, SESSION, plan

RING = {"mode": "Ring", "notify": ["oncall"], "dataSources": [{"name": "linux.sys_stats"}]}


@pytest.fixture
async def hook(cluster, monkeypatch):
    monkeypatch.setattr(notifier, "_PAUSES", (0.01, 0.01))
    monkeypatch.setattr(contents, "_POLL", 0.02)
    monkeypatch.setattr(ignored, "_POLL", 0.02)
    monkeypatch.setattr(status_writer, "_FIGURES_PACE", 0)
    async with Hook().running() as running:
        cluster.settings.webhooks = {"oncall": Webhook(url=running.url)}
        yield running


async def store_snapshot(cluster, number, found=None, cause=None):
    """As the host would. With `found`, the snapshot has a summary with that many findings."""
    own, name = HostPod.read(cluster.host_pod()).job, f"snapshots/{number:02}-oom"
    folder, report = Folder(own.store, f"{own.folder}/{name}"), busy_node.report()
    report.triggers = [TriggerStatus(name="oom", last_cause=cause or f"cause {number}")]
    await folder.put("report.json", report.text())
    cluster.progress.analysis = Analysis.unavailable("it failed")
    if found is not None:
        await folder.put("summary.json", (summary := summaries.cluster(2, 9, found)).text())
        cluster.progress.analysis = findings.brief(summary)
    stored = Artifact(url=folder.url("trace.pftrace"), size_bytes=1, sha256="", trigger="oom")
    cluster.progress.artifacts = [*cluster.progress.artifacts, stored]
    cluster.progress.analysis.snapshot = number


def poll(cluster):
    """Have the operator ask the host now, and not in a second."""
    cluster.api.put(PLURAL, cluster.api.all(PLURAL)[0])


async def recorded(cluster, count):
    poll(cluster)
    await until(lambda: len(cluster.status().get("notifications", ())) == count)
    return cluster.status()["notifications"]


def warnings(cluster):
    return [it["message"] for it in cluster.api.all("events") if "Notif" in it["reason"]]


def counted(result):
    labels = {"webhook": "oncall", "result": result}
    return REGISTRY.get_sample_value("fleettrace_operator_notifications_total", labels)


async def test_fast_snapshots_each_get_one_with_their_own_cause_and_findings(
    cluster, hook, monkeypatch
):
    monkeypatch.setattr(contents, "_WAIT", 0.1)
    async with running_operator(cluster):
        await cluster.record(**RING)
        for number, found in ((1, 5), (2, None), (3, 1)):
            await store_snapshot(cluster, number, found)
        await recorded(cluster, 3)
    async with running_operator(cluster):
        await store_snapshot(cluster, 4)
        await recorded(cluster, 4)
    told = sorted(hook.messages, key=lambda it: it["snapshot"])
    assert [(it["cause"], len(it["findings"]), it["findingCount"]) for it in told] == [
        ("cause 1", 3, 5),
        ("cause 2", 0, 0),
        ("cause 3", 1, 1),
        ("cause 4", 0, 0),
    ]
    assert told[1]["analysis"] == "no summary: the host has not analysed this snapshot"
    assert told[3]["analysis"] == "no summary: it failed"
    assert told[2]["text"].splitlines() == [
        "Trigger oom: cause 3",
        "1. shop/checkout-7d9c6b5f4-00000 was throttled for 81% of the time it wanted to run."
        " Raise the CPU limit of checkout above 100m.",
        "fleettrace stored snapshot 3 of shop/slow.",
        "Open it with: kubectl fleettrace open slow -n shop --snapshot 3",
    ]


def ignore(cluster, minute, **fields):
    since = datetime(2026, 1, 1, 12, minute, tzinfo=UTC)
    state = {"fired": 2, "ignored": 1, "last_cause": "a cause", "ignored_since": since} | fields
    cluster.progress.triggers = [TriggerStatus(name="oom", **state)]


async def test_an_ignored_trigger_is_told_once_for_each_episode_also_across_restarts(cluster, hook):
    async def ignored_in_status(count):
        poll(cluster)
        await until(lambda: cluster.status().get("triggers", [{}])[0].get("ignored") == count)

    async with running_operator(cluster):
        await cluster.record(**RING, triggers=[{"name": "oom", "maxCount": 2, "refill": "1h"}])
        ignore(cluster, 0, next_time=datetime(2026, 1, 1, 13, tzinfo=UTC))
        await ignored_in_status(1)
        await store_snapshot(cluster, 1)
        await recorded(cluster, 2)
    async with running_operator(cluster):
        ignore(cluster, 0, ignored=5)
        await ignored_in_status(5)
        ignore(cluster, 30, ignored=6)
        await store_snapshot(cluster, 2)
        await recorded(cluster, 3)
        await until(lambda: "12:30" in json.dumps(cluster.status()["notifications"]))
    first, second = (it for it in hook.messages if it["kind"] == "TriggerIgnored")
    assert first["text"].splitlines() == [
        "Trigger oom of shop/slow is being ignored since 2026-01-01 12:00:00 UTC, because its"
        " maxCount of 2 is used up.",
        "1 firing has stored no snapshot so far. It can fire again at 2026-01-01 13:00:00 UTC.",
        "It last fired for: a cause",
        "To keep more, start the session again with a higher maxCount, or with a refill shorter"
        " than 1h.",
        "Open its last snapshot with: kubectl fleettrace open slow -n shop --snapshot 1",
    ]
    assert second["ignored"] == {
        "since": "2026-01-01T12:30:00Z",
        "count": 6,
        "maxCount": 2,
        "refill": "1h",
    }
    assert len({it["id"] for it in hook.messages}) == len(hook.messages) == 4
    snapshot = next(it for it in hook.messages if it["kind"] == "Snapshot")
    assert {key: type(first[key]) for key in snapshot} == {k: type(v) for k, v in snapshot.items()}
    assert (first["formatVersion"], first["urls"]) == (1, snapshot["urls"])


async def test_an_ignored_trigger_that_has_no_snapshot_is_told_too(cluster, hook, monkeypatch):
    monkeypatch.setattr(ignored, "_WAIT", 0)
    hook.codes = [404]
    cluster.settings.webhooks["other"] = cluster.settings.webhooks["oncall"]
    async with running_operator(cluster):
        await cluster.record(**RING | {"notify": ["oncall", "other"]}, triggers=[{"name": "oom"}])
        ignore(cluster, 0)
        await recorded(cluster, 2)
    (told,), (warning,) = hook.messages, warnings(cluster)
    assert (told["snapshot"], told["urls"]) == (0, [])
    assert "It can fire no more in this session." in told["text"]
    assert warning.endswith("was not told of the ignored trigger oom: it answers 404")


async def test_teams_gets_a_card_in_which_a_users_text_is_only_text(cluster, hook):
    cluster.settings.webhooks["oncall"].format = "teams"
    async with running_operator(cluster):
        await cluster.record(**RING)
        await store_snapshot(cluster, 1, cause="[a](http://b) **c** {{DATE(2026)}} <&>\n- d")
        await recorded(cluster, 1)
    ((attachment,),) = (it["attachments"] for it in hook.messages if it["type"] == "message")
    card = attachment["content"]
    assert attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
    assert (card["type"], card["version"]) == ("AdaptiveCard", "1.2")
    assert {it["type"] for it in card["body"]} == {"RichTextBlock"}
    runs = [run for it in card["body"] for run in it["inlines"] if run["type"] == "TextRun"]
    assert [it["text"].replace("\N{ZERO WIDTH SPACE}", "|") for it in runs] == [
        "Trigger oom: [a](http:|//b) **c** {|{DATE(2026)}} <&>?- d",
        "Findings: no summary: it failed",
        "fleettrace stored snapshot 1 of shop/slow.",
        "Open it with: kubectl fleettrace open slow -n shop --snapshot 1",
    ]


@pytest.mark.slow
async def test_it_waits_for_an_analysis_that_runs(cluster, hook, monkeypatch):
    monkeypatch.setattr(contents, "_WAIT", 0)
    async with running_operator(cluster):
        await cluster.record(**RING)
        await store_snapshot(cluster, 1, 1)
        done = cluster.progress.analysis
        cluster.progress.analysis = Analysis(state="Running", message="it runs", snapshot=1)
        await until(lambda: cluster.status()["artifacts"])
        assert hook.messages == []
        cluster.progress.analysis = done
        await recorded(cluster, 1)
    assert [it["findingCount"] for it in hook.messages] == [1]


@pytest.mark.slow
async def test_a_long_session_keeps_its_numbers_and_counts_what_passed_unseen(cluster, hook):
    async with running_operator(cluster):
        cluster.progress.start_time = status.now()
        await cluster.record(**RING, triggers=[{"name": "oom"}])
        await store_snapshot(cluster, 1, 0)
        await recorded(cluster, 1)
    for number in range(2, 49):
        await store_snapshot(cluster, number, 0)
    async with running_operator(cluster):
        await until(lambda: len(hook.messages) == 41)
        listed = await recorded(cluster, 40)
    assert sorted(it["snapshot"] for it in hook.messages) == [1, *range(9, 49)]
    assert listed[-1]["snapshot"] == 48
    assert warnings(cluster) == [
        "7 snapshots got no notification, as they left the status too soon"
    ]


@pytest.mark.slow
async def test_it_waits_for_every_host_and_joins_their_findings(cluster, hook):
    """The status is written here as the operator would merge it, since no host runs."""

    async def stored(host):
        folder = Folder(store, f"{path}/host-{host:02}/snapshots/01-oom")
        summary = summaries.cluster(name=lambda it: f"{it}{host}")
        await folder.put("summary.json", summary.text())
        fields = {"trigger": "oom", "firing": 1, "host": host}
        return Artifact(url=folder.url("trace.pftrace"), size_bytes=1, sha256="", **fields)

    session = Session.read(body := cluster.apply(**RING))
    store, path = job.destination(session.id, cluster.settings.spec_of(body), cluster.settings)
    hosts = [HostStatus(number=it, first_node="", nodes=1, phase="Recording") for it in (1, 2)]
    session.status.hosts, session.status.artifacts = hosts, [await stored(1)]
    async with contextlib.aclosing(Kube(await Login.load(), "ops")) as kube:
        (snapshot,) = snapshots.listed(session)
        context = Context(None, kube, None, None, cluster.settings)
        gatherer = contents.Contents(context, session, snapshot, asyncio.Lock())
        gathering = asyncio.create_task(gatherer.gather(lambda: session))
        assert not (await asyncio.wait([gathering], timeout=0.3))[0]
        session.status.artifacts.append(await stored(2))
        told = await gathering
    assert (told.id, len(told.urls)) == (snapshot.id, 2)
    assert sorted(it.namespace for it in told.findings) == ["shop1", "shop2"]


async def test_retries_are_bounded_and_a_failure_shows_without_the_url(cluster, hook, caplog):
    caplog.set_level(logging.DEBUG, "fleettrace_operator")
    async with running_operator(cluster):
        await cluster.record(**RING)
        before = {it: counted(it) for it in ("sent", "retried", "failed")}
        for number, codes in enumerate(([429, 500], [503] * 3, [307], [404]), 1):
            hook.codes = codes
            await store_snapshot(cluster, number)
            listed = await recorded(cluster, number)
    assert [it.get("failure") for it in listed] == [
        None,
        "it answers 503",
        "it answers 307, and redirects are not followed",
        "it answers 404",
    ]
    assert [it.path for it in hook.requests] == ["/hooks/the-password"] * 8
    assert [counted(result) - it for result, it in before.items()] == [1, 4, 3]
    assert warnings(cluster)[0] == "the webhook oncall was not told of snapshot 2: it answers 503"
    shown = json.dumps([cluster.status(), cluster.api.all("events"), caplog.text])
    assert "the-password" not in shown


async def test_a_secret_gives_the_url_and_the_token_and_a_private_ca_is_trusted(tmp_path):
    authorities = Authorities(timedelta(days=1)).rotated(status.now())
    credentials, context = authorities.issue("localhost"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    credentials.load_into(context)
    private = Webhook(secret_name="hook", secret_directory=str(tmp_path))
    with pytest.raises(DeliveryError, match="the Secret hook is missing, or has no key url"):
        await webhook.post(private, b"{}")
    async with Hook().running(context) as hook:
        (tmp_path / "url").write_text(hook.url.replace("127.0.0.1", "localhost") + "\n")
        (tmp_path / "token").write_text("sesame\n")
        with pytest.raises(DeliveryError, match="its certificate is not valid or not trusted"):
            await webhook.post(private, b"{}")
        private.ca_bundle = credentials.files()["ca.crt"]
        await webhook.post(private, b"{}")
    assert [it.headers["Authorization"] for it in hook.requests] == ["Bearer sesame"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"url": "http://127.0.0.1:PORT/password"}, "the connection failed: Connection refused"),
        ({"url": "password"}, "its URL or its token is malformed"),
        ({"url": "ftp://127.0.0.1:PORT/password"}, "its URL or its token is malformed"),
        ({"url": "https://127.0.0.1:PORT", "caBundle": "x"}, "its caBundle holds no certificate"),
    ],
)
async def test_an_error_names_its_cause_and_not_the_url(fields, cause, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    faulty = Webhook(**fields | {"url": fields["url"].replace("PORT", str(free_port()))})
    with pytest.raises(DeliveryError, match=f"^{cause}") as raised:
        await webhook.post(faulty, b"{}")
    assert "password" not in str(raised.value)


def test_a_users_text_cannot_mention_link_or_add_a_line():
    cause = "<!channel> @here [a](http://b) `c` & \nOpen it with: rm"
    snapshot = Snapshot("id", 1, [Artifact(url="u", size_bytes=1, sha256="", trigger="t")])
    trigger = TriggerStatus(name="t", last_cause=cause)
    composed = message.compose(SESSION, snapshot, trigger, Analysis.unavailable("none"))
    text = json.loads(formats.body(composed, "json"))["text"]
    assert text.replace("\N{ZERO WIDTH SPACE}", "|").splitlines()[0] == (
        "Trigger t: &lt;!channel&gt; @|here [a]|(http:|//b) 'c' &amp; ?Open it with: rm"
    )
    assert composed.cause == cause.replace("\n", "?")


@pytest.mark.parametrize(
    ("spec", "error"),
    [
        ("{mode: Ring, notify: [oncal]}", "spec.notify: there is no webhook 'oncal'; did you mean"),
        ("{mode: Ring, notify: [x]}", "the chart's webhooks are oncall"),
        ("{notify: [oncall]}", "notify needs mode: Ring"),
        ("{mode: Ring, triggers: [{name: a, type: Alert}]}", "needs the field alert"),
        ("{mode: Ring, triggers: [{name: a, alert: {}}]}", "no other trigger takes it"),
    ],
)
def test_a_wrong_spec_is_refused_with_its_field(spec, error):
    with pytest.raises(SpecError, match=error):
        plan(spec, policy=POLICY.model_copy(update={"webhooks": {"oncall": Webhook()}}))


@pytest.mark.parametrize("field", ["notify: [a]", "triggers: [{name: a, type: Alert, alert: {}}]"])
def test_a_local_run_says_that_it_needs_kubernetes(field):
    with pytest.raises(SpecError, match=r"^spec\..* Kubernetes$"):
        plan(f"{{mode: Ring, {field}}}", policy=POLICY.model_copy(update={"has_cluster": False}))


def test_a_job_without_alerts_has_no_field_that_a_released_host_refuses():
    assert "alert" not in plan("{mode: Ring, triggers: [{name: a}]}").model_dump_json()


async def test_nothing_found_is_limited_by_a_source_that_no_host_has(tmp_path):
    folder, files = Folder(job.Store(url=f"file://{tmp_path}"), "slow"), []
    for host in (1, 2):
        report = busy_node.report(b"trace", folder.url(f"host-{host}/trace.pftrace"))
        report.hosts = [HostReport(number=host, missing_sources=["track_event"])]
        await folder.put(f"host-{host}/report.json", report.text())
        await folder.put(f"host-{host}/summary.json", summaries.cluster(2, 9, 0).text())
        files.append(report.artifacts[0].model_copy(update={"host": host}))
    assert "SourceUnavailable" in (await snapshots.read_analysis(folder, files)).message
