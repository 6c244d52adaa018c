"""The chart's limits.perNamespace: how sessions are planned under it, and who gets a slot."""

import pytest
import yaml

from fleettrace.api.base import SpecError
from fleettrace.api.spec import Spec
from fleettrace_common.plan import optional_presets, room, shares
from fleettrace_common.plan.limits import Limits
from fleettrace_common.plan.policy import Policy, Store, Webhook
from fleettrace_common.plan.turns import Turns
from tests.support.jobs import plan

MIB = 1 << 20
RING = "mode: Ring, triggers: [{name: a}]"


def policy(entry, key="shop", **cluster):
    limits = Limits.model_validate(cluster | {"perNamespace": {key: yaml.safe_load(entry)}})
    urls = {"default": "s3://traces", "bank": "s3://traces/shop/inner"}
    return Policy(
        stores={name: Store(url=it) for name, it in urls.items()},
        webhooks={"chat": Webhook(), "bank": Webhook()},
        limits=limits,
    )


def refusal(spec, entry, **options):
    with pytest.raises(SpecError) as error:
        plan(spec, policy=policy(entry, **options))
    return str(error.value)


def source(name, config):
    return f"dataSources: [{{name: {name}, config: {config}}}]"


def text(config):
    return {"traceConfig": f"data_sources {{ config {{ {config} }} }}"}


@pytest.mark.parametrize(
    ("entry", "spec", "start"),
    [
        ("maxDuration: 1m", "duration: 2m", "spec.duration: 2m is over the limit of 1m"),
        ("maxFlightRecording: 1h", f"{{{RING}, duration: 2h}}", "spec.duration: 2h is over"),
        ("maxBufferSize: 1Mi", "bufferSize: 2Mi", "spec.bufferSize: 2Mi is over the limit of 1Mi"),
        (
            "maxBufferSize: 1Mi",
            {"traceConfig": "buffers { size_kb: 1024 } " * 2 + text('name: "a"')["traceConfig"]},
            "spec.traceConfig: buffers: 2Mi is over",
        ),
        ("maxSize: 1Gi", "maxSize: 3Gi", "spec.maxSize: 3Gi is over the limit of 1Gi"),
        ("dataSources: []", "presets: [apps]", "spec.presets, spec.dataSources: track_event is"),
        ("presets: [scheduling]", "presets: [calls]", "spec.presets: calls is not among"),
        ("presets: [scheduling]", "{}", "spec.presets, spec.dataSources: linux.sys_stats is"),
        ("presets: [system]", text('name: "k8s.calls"'), "spec.traceConfig: k8s.calls is not"),
        ("presets: [system]", source("mine", "null"), "spec.presets, spec.dataSources: mine is"),
        *(
            ("presets: [scheduling]", text(f'name: "linux.ftrace" ftrace_config {{ {it} }}'), start)
            for it, start in (
                ('ftrace_events: "net_dev_xmit"', "spec.traceConfig: the kernel event net_dev"),
                ('ftrace_events: "sched/*"', "spec.traceConfig: the kernel event sched/*"),
                ('syscall_events: "sys_read"', "spec.traceConfig: the kernel event sys_read"),
            )
        ),
        (
            "presets: [system]",
            source("linux.sys_stats", "{sysStatsConfig: {diskstatPeriodMs: 500}}"),
            "spec.presets, spec.dataSources: the option sys_stats_config.diskstat_period_ms is",
        ),
        ("stores: []", "{}", "spec.storage.store: default is not among"),
        ("webhooks: []", f"{{{RING}, notify: [chat]}}", "spec.notify: chat is not among"),
        ("stores: [default]", "storage: {prefix: inner/x}", "spec.storage.prefix: the folder"),
        ("maxStoredSize: 1Gi", "storage: {prefix: inner}", "spec.storage.prefix: the folder"),
    ],
)
@pytest.mark.parametrize("key", ["shop", "*"])
def test_a_refusal_names_the_field_and_the_chart_value(entry, spec, start, key):
    message, shown = refusal(spec, entry, key=key), '"*"' if key == "*" else key
    assert message.startswith(start)
    assert f"the chart's limits.perNamespace.{shown}.{entry.partition(':')[0]}" in message
    assert plan(spec, policy=policy(entry, key="other")).nodes


@pytest.mark.parametrize(
    "spec",
    [
        "presets: [scheduling]",
        source("linux.ftrace", "{ftraceConfig: {ftraceEvents: [sched_switch], bufferSizeKb: 64}}"),
        source("track_event", "{trackEventConfig: {enabledCategories: [db]}}"),
    ],
)
def test_a_part_of_an_allowed_preset_is_allowed(spec):
    assert plan(spec, policy=policy("presets: [calls, apps]")).nodes


def test_an_entry_only_narrows_the_clusters_limits_and_replaces_the_star():
    wider = refusal("duration: 2h", "maxDuration: 3h")
    assert wider.endswith("1h (the chart's limits.maxDuration)")
    both = refusal("presets: [apps]", "dataSources: [track_event]", dataSources=["x"])
    assert both.endswith("limits.dataSources (x)")
    limits = Limits.model_validate({"perNamespace": {"*": {"maxHosts": 1}, "ops": {}}})
    assert [limits.of(it).max_hosts for it in ("shop", "ops")] == [1, 16]


@pytest.mark.parametrize(
    "spec", ["storage: {store: NAME}", f"{{{RING}, notify: [NAME]}}"], ids=["store", "webhook"]
)
def test_a_refusal_does_not_show_what_another_namespace_has(spec):
    entry = "{stores: [default, banc], webhooks: [chat, banc]}"
    real, made_up, typo = (
        refusal(spec.replace("NAME", it), entry) for it in ("bank", "nothing", "banc")
    )
    assert real.replace("bank", "nothing") == made_up
    assert "there is no" in typo
    assert "bank" not in made_up + typo


def test_a_flight_recorder_ends_at_its_namespaces_limit_though_the_cluster_has_none():
    chart = policy("maxFlightRecording: 2h", maxFlightRecording="unlimited")
    job = plan(f"{{{RING}}}", policy=chart)
    assert (job.is_endless, job.config.duration_ms) == (False, 7_200_000)


def test_annotations_add_no_preset_that_the_namespace_lacks():
    annotations = {optional_presets.ANNOTATION: "scheduling", optional_presets.EXTRAS: "calls"}
    spec, limits = Spec(presets=["system", "scheduling"]), policy("presets: [system]").limits
    assert [
        optional_presets.applied(spec, annotations, limits.of(it), set()).presets
        for it in ("shop", "ops")
    ] == [["system"], ["system", "scheduling", "calls"]]


def test_the_default_sizes_are_lowered_and_several_hosts_share_the_limits():
    chart = policy("{maxBufferSize: 32Mi, maxSize: 100Mi, maxHosts: 2}")
    limits, job = chart.limits.of("shop"), plan("hosts: 2", policy=chart)
    assert (job.buffer_size, job.config.max_file_size_bytes) == (16 * MIB, 50 * MIB)
    assert len(shares.divide(job, 2, limits)) == 2
    with pytest.raises(SpecError, match=r"limits\.perNamespace\.shop\.maxHosts"):
        shares.divide(job, 3, limits)
    with pytest.raises(SpecError, match=r"limits\.perNamespace\.shop\.maxBufferSize"):
        shares.divide(plan("{hosts: 2, bufferSize: 20Mi}", policy=chart), 2, limits)


def test_a_host_gets_at_most_half_of_what_is_free():
    limits = policy("maxStoredSize: 100Mi").limits.of("shop")
    usage, beside = room.Usage(limits, 40 * MIB, 20 * MIB), room.BESIDE_A_TRACE
    stream, small, ring = (
        room.confine(plan(it), usage) for it in ("{}", "maxSize: 2Mi", "mode: Ring")
    )
    assert (stream.room.size, stream.config.max_file_size_bytes) == (20 * MIB, 20 * MIB - beside)
    assert (small.room.size, small.config.max_file_size_bytes) == (2 * MIB + beside, 2 * MIB)
    assert [it.room.lowers_max_size for it in (stream, small)] == [True, False]
    assert (ring.room.size, room.for_snapshots(ring)) == (20 * MIB, 10 * MIB)
    share = shares.restrict(plan(), shares.share_of(shares.divide(plan(), 2, limits), 1))
    assert room.confine(share, usage).room.size == 10 * MIB


def given(turns, holders, waiting):
    """Each of `waiting` is a namespace's letter and a number."""
    return turns.give(holders, {it: it[0] for it in waiting.split()})


def sessions(most, **entries):
    shares = {name: {"maxConcurrentSessions": it} for name, it in entries.items()}
    limits = Limits.model_validate({"maxConcurrentSessions": most, "perNamespace": shares})
    return Turns(limits, "max_concurrent_sessions")


def test_the_namespace_that_holds_the_fewest_goes_first():
    assert given(sessions(6), "aab", "a1 a2 b1 c1 c2") == ["c1", "b1", "c2"]


def test_a_namespace_at_its_share_holds_up_no_other():
    turns = sessions(3, a=1)
    assert given(turns, "a", "a1 a2 b1 b2 b3") == ["b1", "b2"]
    assert [turns.why_waiting(it, "abb") for it in "ab"] == [
        "waiting for other sessions of this namespace to finish, "
        "since the chart's limits.perNamespace.a.maxConcurrentSessions is 1",
        "waiting for other sessions to finish, since the chart's limits.maxConcurrentSessions is 3",
    ]


def test_a_long_queue_takes_turns_with_a_later_namespace_for_the_only_slot():
    turns, waiting, order = sessions(1), "a1 a2 a3 b1 b2", []
    for _ in range(5):
        order += given(turns, "", waiting)
        waiting = waiting.replace(order[-1], "")
    assert order == ["a1", "b1", "a2", "b2", "a3"]


def test_one_namespace_may_have_every_slot_by_default():
    assert given(sessions(2), "", "a1 a2 a3") == ["a1", "a2"]
