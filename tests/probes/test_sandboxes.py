"""k8s.containers on trees that imitate those of Kata Containers, gVisor and CRI-O."""

import shutil
from collections import defaultdict
from functools import partial

import pytest

from fleettrace_common.traces.messages import TracePacket
from fleettrace_probes import sampling
from fleettrace_probes.containers.cgroups import Tree
from fleettrace_probes.containers.inventory import Inventory
from fleettrace_probes.containers.names import Links
from fleettrace_probes.containers.tracks import Tracks
from tests.probes.test_containers import APP, SANDBOX, SLICE, UID, write
from tests.support import pods

POD = f"kubepods/burstable/pod{UID}"
SCOPE = f"{SLICE}/cri-containerd-{SANDBOX}.scope"
UNEXPANDED = f"{SLICE.rpartition('/')[2]}:cri-containerd:"
OVERHEAD = f"kata_overhead/{SANDBOX}"
OVERHEAD_SCOPE = f"kata.slice/kata-overhead.slice/runtime-rs-{SANDBOX}.scope"
VM, SHIM, OTHER = 5_000_001, 5_000_002, 5_000_003
"""These are larger than any real pid."""


class Node:
    def __init__(self, root, version):
        self.mount, self.version = root / "cgroup", version
        self.cpu = self.mount if version == 2 else self.mount / "cpu"
        self.cpu.mkdir(parents=True)
        if version == 2:
            write(self.mount / "cgroup.controllers", "cpu memory")
        (links := root / "links").mkdir()
        pods.link(links, "shop", "web", UID, "app", APP)
        self._packets = []
        self.inventory = Inventory(
            partial(Tracks, "n1"),
            Tree(self.mount),
            Links(links),
            self._packets.extend,
            lambda _: None,
        )

    def cgroup(self, path, *pids, threads=4, used=0):
        """Each process has so many threads, and the cgroup has used so many microseconds."""
        tasks = "".join(f"{it + 100 * n}\n" for it in pids for n in range(threads))
        write(self.cpu / path / ("cgroup.threads" if self.version == 2 else "tasks"), tasks)
        write(self.cpu / path / "cgroup.procs", "".join(f"{it}\n" for it in pids))
        if self.version == 2:
            write(self.cpu / path / "cpu.stat", f"usage_usec {used}\n")
        else:
            write(self.mount / "cpuacct" / path / "cpuacct.usage", f"{used * 1000}\n")

    def poll(self, *, last=False):
        list(self.inventory.poll(1, None, last=last))

    def recorded(self):
        """Return the containers that each process is marked with, and each one's last CPU time."""
        marks, tracks, times = defaultdict(set), {}, {}
        for packet in map(TracePacket.FromString, self._packets):
            event, track = packet.track_event, packet.track_descriptor
            tracks[track.uuid] = track
            if facts := {it.name: it.string_value for it in event.debug_annotations}:
                assert (facts["namespace"], facts["pod"], facts["pod_uid"]) == ("shop", "web", UID)
                marks[event.legacy_event.pid_override].add(facts["container"])
            elif event.track_uuid and (counter := tracks[event.track_uuid]).name == "CPU time":
                times[tracks[counter.parent_uuid].name] = event.double_counter_value / 1000
        times.pop("shop/web", None)
        return marks, times


@pytest.fixture(params=[1, 2], ids=["v1", "v2"])
async def node(request, tmp_path):
    made = Node(tmp_path, request.param)
    yield made
    await made.inventory.close()


@pytest.mark.parametrize(
    ("pod", "guest", "overhead"),
    [
        pytest.param(POD, f"{POD}/kata_{SANDBOX}", None, id="Go, cgroupfs"),
        pytest.param(POD, f"{POD}/kata_crio-{SANDBOX}", None, id="Go, cgroupfs, CRI-O"),
        pytest.param(POD, f"{POD}/kata_{SANDBOX}", OVERHEAD, id="Go, cgroupfs, overhead"),
        pytest.param(SLICE, UNEXPANDED + SANDBOX, OVERHEAD, id="Go, systemd, overhead"),
        pytest.param(POD, f"{POD}/{SANDBOX}", OVERHEAD, id="Rust, cgroupfs, overhead"),
        pytest.param(SLICE, SCOPE, OVERHEAD_SCOPE, id="Rust, systemd, overhead"),
        pytest.param(SLICE, SCOPE, None, id="Go, Rust or gVisor, systemd"),
        pytest.param(POD, POD, None, id="gVisor, cgroupfs"),
    ],
)
@pytest.mark.parametrize("is_new", [False, True], ids=["running", "new"])
async def test_a_guest_and_its_overhead_belong_to_their_pod(node, pod, guest, overhead, is_new):
    node.cgroup(f"kata_overhead/{'c' * 64}", OTHER)
    if is_new:
        node.inventory.begin()
    if overhead:
        # On cgroup v1 only the vCPUs' threads move, so both cgroups list the hypervisor.
        node.cgroup(overhead, SHIM, *[VM] * (node.version == 1), used=3)
        if is_new:
            node.poll()
    node.cgroup(pod)
    node.cgroup(guest, VM, used=70)
    if not is_new:
        node.inventory.begin()
    node.poll(last=True)
    marks, times = node.recorded()
    assert marks == {VM: {"(guest)"}} | ({SHIM: {"(overhead)"}} if overhead else {})
    assert times == {"(guest)": 70} | ({"(overhead)": 3} if overhead else {})


async def test_time_outside_the_pods_cgroup_hides_no_time_without_a_pod(node):
    def use(amount):
        node.cgroup("kubepods", used=5 * amount)
        node.cgroup(POD, used=4 * amount)
        node.cgroup(f"{POD}/kata_{SANDBOX}", VM, used=4 * amount)
        node.cgroup(OVERHEAD, SHIM, used=9 * amount)

    use(0)
    node.inventory.begin()
    node.poll()
    use(1)
    node.poll(last=True)
    assert node.inventory.cpu_time(last=True) == (5000, 1000)


async def test_an_overhead_cgroup_that_outlives_its_pod_is_no_longer_read(node):
    node.cgroup(f"{POD}/kata_{SANDBOX}", VM)
    node.cgroup(OVERHEAD, SHIM, used=3)
    node.inventory.begin()
    node.poll()
    shutil.rmtree(node.cpu / POD)
    node.cgroup(OVERHEAD, SHIM, used=9)
    node.poll()
    shutil.rmtree(node.cpu / OVERHEAD)
    node.poll(last=True)
    assert node.recorded()[1]["(overhead)"] == 3


@pytest.mark.parametrize("above", ["system.slice", "system.slice/containerd.service"])
async def test_a_runtime_whose_driver_is_not_the_kubelets(node, above):
    node.cgroup(f"{above}/{UNEXPANDED}{SANDBOX}", SHIM, threads=1)
    node.cgroup(f"{above}/{UNEXPANDED}{APP}", VM, used=70)
    node.cgroup(f"system.slice/docker-{'c' * 64}.scope", OTHER)
    node.cgroup(SLICE)
    node.inventory.begin()
    node.poll(last=True)
    assert node.recorded() == ({SHIM: {"(sandbox)"}, VM: {"app"}}, {"app": 70})


@pytest.mark.parametrize(("pod", "suffix"), [(POD, ""), (SLICE, ".scope")])
async def test_conmon_belongs_to_the_sandbox_but_what_it_starts_does_not(
    node, monkeypatch, pod, suffix
):
    read, programs = sampling.read, {f"/proc/{OTHER}/comm": b"conmon\n"}
    monkeypatch.setattr(sampling, "read", lambda path: programs.get(path) or read(path))
    node.cgroup(f"{pod}/crio-conmon-{APP}{suffix}", OTHER, VM, used=3)
    node.cgroup(f"{pod}/crio-{SANDBOX}{suffix}", SHIM, threads=1)
    node.cgroup(f"{pod}/crio-{APP}{suffix}", used=70)
    node.cgroup(f"{pod}/crio-{APP}{suffix}/container", VM)
    node.inventory.begin()
    node.poll(last=True)
    marks = {OTHER: {"(sandbox)"}, SHIM: {"(sandbox)"}, VM: {"app"}}
    assert node.recorded() == (marks, {"app": 70})
