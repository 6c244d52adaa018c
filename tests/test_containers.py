"""k8s.containers on trees laid out as each runtime and driver does. e2e/ has it on a real node."""

import os

import pytest

from fleettrace_probes.containers import names
from fleettrace_probes.containers.cgroups import Tree
from tests.support import queries, trace_processor, traces
from tests.support.clients import config, until

APP, SANDBOX = "a" * 64, "b" * 64
UID = "0f1e2d3c-1111-2222-3333-444455556666"
SLICE = (
    f"kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod{UID.replace('-', '_')}.slice"
)

KIND_SLICE = f"kubelet.slice/{SLICE.replace('kubepods', 'kubelet-kubepods')}"

V2_FILES = {
    "cpu.stat": "usage_usec 5000\nnr_periods 10\nnr_throttled 4\nthrottled_usec 70\n",
    "memory.current": "4096\n",
    "memory.events": "oom 2\noom_kill 1\n",
    "cpu.pressure": "some avg10=0.00 avg60=0.00 avg300=0.00 total=12\nfull avg10=0.00 total=3\n",
}
V1_FILES = {
    "cpu/cpu.stat": "nr_periods 10\nnr_throttled 4\nthrottled_time 70000\n",
    "cpuacct/cpuacct.usage": "5000000\n",
    "memory/memory.usage_in_bytes": "4096\n",
    "memory/memory.oom_control": "oom_kill_disable 0\nunder_oom 0\noom_kill 1\n",
}
COUNTERS = {
    "cpu_time": 5_000_000,
    "periods": 10,
    "throttled_periods": 4,
    "throttled_time": 70_000,
    "memory": 4096,
    "oom_kills": 1,
}


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".new").write_text(text)
    path.with_suffix(".new").replace(path)


def make_node(root, version, pattern, pid, procs="cgroup.procs"):
    mount = root / "sys/fs/cgroup"
    cpu = mount if version == 2 else mount / "cpu"
    for name, text in (V2_FILES if version == 2 else V1_FILES).items():
        controller, _, file = name.rpartition("/")
        write(mount / controller / pattern.format(APP) / file, text)
    if version == 2:
        write(mount / "cgroup.controllers", "cpu memory")
    write(cpu / pattern.format(APP) / procs, f"{pid}\n0\n")
    write(cpu / pattern.format(SANDBOX) / "cgroup.procs", "")
    write((cpu / pattern.format(APP)).with_name(f"crio-conmon-{APP}.scope") / "cgroup.procs", "1\n")
    write(cpu / f"system.slice/docker-{'c' * 64}.scope/cgroup.procs", "1\n")
    links = root / "var/log/containers"
    links.mkdir(parents=True)
    (links / f"web-5d9f.x_shop_side-car-{APP}.log").symlink_to("/nowhere")
    return mount, links


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("pattern", "procs"),
    [
        (f"kubepods/burstable/pod{UID}/{{}}", "cgroup.procs"),
        (f"kubepods/pod{UID}/crio-{{}}", "cgroup.procs"),
        (f"{SLICE}/cri-containerd-{{}}.scope", "cgroup.procs"),
        (f"{SLICE}/crio-{{}}.scope", "container/cgroup.procs"),
        (
            f"{KIND_SLICE}/cri-containerd-{{}}.scope",
            "cgroup.procs",
        ),
    ],
    ids=["containerd cgroupfs", "CRI-O cgroupfs", "containerd systemd", "CRI-O systemd", "kind"],
)
def test_layouts(tmp_path, version, pattern, procs):
    mount, links = make_node(tmp_path, version, pattern, 77, procs)
    tree = Tree(mount)
    named = names.of(tree.groups(), links)
    by_container = {name.container: group for group, name in named.items()}
    assert set(named.values()) == {("shop", "web-5d9f.x", it) for it in ("side-car", names.SANDBOX)}
    app = by_container["side-car"]
    assert (app.pod_uid, tree.pids(app)) == (UID, [77])
    assert tree.counters(app) == COUNTERS | ({"cpu_pressure": 12_000} if version == 2 else {})


async def test_pods_are_joinable_and_their_counters_are_grouped(tmp_path, daemons, host):
    pattern = f"{SLICE}/cri-containerd-{{}}.scope"
    mount, _ = make_node(tmp_path, 2, pattern, os.getpid())
    env = {"PERFETTO_PRODUCER_SOCK_NAME": host.unix, "PERFETTO_MACHINE_NAME": "n1"}
    daemons.start("probes", f"--host-root={tmp_path}", **env)
    consumer = await host.consumer()
    await consumer.wait_for_source("k8s.containers")
    await consumer.enable(
        config('data_sources { config { name: "k8s.containers" legacy_config: "poll_ms=50" } }')
    )
    content = b""

    async def sampled():
        nonlocal content
        await consumer.flush()
        content += await consumer.read()
        return any(it.track_event.double_counter_value == 70_000 for it in traces.packets(content))

    await until(sampled)
    write(
        mount / pattern.format(APP) / "cpu.stat",
        "usage_usec 9000\nnr_periods 20\nnr_throttled 7\nthrottled_usec 2070\n",
    )
    with trace_processor.opened(content + await consumer.finish()) as trace:
        assert trace.faults() == {}
        assert queries.run_all(trace)["Throttled periods"] == [
            ("n1", "shop/web-5d9f.x", "side-car", 3, 10, 2)
        ]
        assert trace.rows(
            "select pid, node, pod, container from pod_process join process using (upid)"
        ) == [(os.getpid(), "n1", "shop/web-5d9f.x", "side-car")]
        assert trace.value("select max(value) from pod_counter where name = 'OOM kills'") == 1
