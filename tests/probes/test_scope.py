"""The censor and the census, on made-up events. tests/integration/test_scope.py has real ones."""

import ipaddress
import os
import struct
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fleettrace_common.plan import presets
from fleettrace_common.sources import scoping
from fleettrace_common.traces.messages import FtraceEvent
from fleettrace_probes import processes
from fleettrace_probes.scope import addresses, census, pods, rules
from fleettrace_probes.scope._censor import Censor
from fleettrace_probes.scope.census import Task
from fleettrace_probes.scope.pods import KERNEL, NODE, UNPLACED, Owner
from tests.probes.test_ftrace_decoding import FORMATS, Decoding, described, page, record, switch
from tests.support.pods import link

OWN, OTHER = Owner(b"", is_pod=True), Owner(b"other pod 1", is_pod=True)
ADDRESS = bytes(range(16))
FREE = described(
    "sched/sched_process_free", 20, ("__data_loc char[] comm", 4, 0), ("pid_t pid", 4, 1)
)
STATE = described("sock/inet_sock_set_state", 21, ("__u8 saddr_v6[16]", 16, 0))
GONE = (1 << 22) - 10


@pytest.fixture
def counted(monkeypatch, tmp_path):
    """A census that follows the events in its list `coming`."""
    coming, overruns = [], []
    reader = SimpleNamespace(
        events=lambda: [coming.pop(0) for _ in list(coming)],
        take_overruns=lambda: bool(overruns and overruns.pop()),
    )
    monkeypatch.setattr(census, "SideReader", lambda *_: reader)
    monkeypatch.setattr(census, "_FRESH", 0)
    monkeypatch.setattr(processes, "numbered", lambda _: [])
    real = processes.Process.read
    monkeypatch.setattr(processes.Process, "read", lambda it: real(it) if it < GONE else None)
    made = census.Census("shop", tmp_path, SimpleNamespace(write=lambda *_: None), None)
    made.coming, made.overruns = coming, overruns
    made.tasks |= {1: Task(OWN), 2: Task(OTHER), 3: Task(KERNEL), 4: Task(NODE)}
    return made


def censored(counted, *pages):
    by_id = {it.id: rules.of(it) for it in (*FORMATS, FREE, STATE) if rules.allow(it)}
    data = bytearray(b"".join(pages))
    Censor((4096, 8, 16), by_id, counted, 0).apply(data, len(data))
    return bytes(data)


def fork(time, parent, child):
    return FtraceEvent(timestamp=time, pid=parent, task_newtask={"pid": child})


def test_only_the_namespaces_tasks_and_the_kernels_keep_their_names(counted):
    switches = (switch(it, b"name%d" % it) for it in (0, 1, 2, 3, 4, GONE))
    (bundle,) = Decoding(censored(counted, page(*switches))).bundles
    compact = bundle.compact_sched
    assert [compact.intern_table[it] for it in compact.switch_next_comm_index] == [
        *("name0", "name1", "other pod 1", "name3", "node programs", "unplaced task")
    ]
    assert list(compact.switch_next_pid) == [0, 1, 2, 3, 4, GONE]


@pytest.mark.parametrize("name", [b"secret", b"a-very-long-secret"])
def test_a_name_of_any_length_is_gone_from_the_page(counted, name):
    free = record(20, struct.pack("<Ii", 16 | len(name) + 1 << 16, 2) + name + b"\0")
    command = record(9, struct.pack("<IQI", 0, 0, 24 | len(name) << 16) + name, pid=1)
    assert b"secret" not in censored(counted, page(free, command))


def test_other_events_and_other_pods_connections_are_dropped(counted):
    counted.addresses.own.add(ADDRESS)
    records = record(21, ADDRESS), record(21, bytes(16)), record(21, b""), record(5, b"x" * 20)
    data = censored(counted, page(*records))
    assert [data[at] for at in (20, 48, 76, 88)] == [21, 0, 0, 0]


@given(st.lists(st.tuples(st.sampled_from([7, 8, 9, 20, 21]), st.binary(max_size=60)), max_size=9))
def test_no_record_makes_it_write_outside_that_record(records):
    fence = record(8, b"\xaa" * 16 + bytes(12))
    hiding = SimpleNamespace(
        task_at=lambda it, _: Task(OTHER if it else KERNEL), addresses=SimpleNamespace(own=set())
    )
    data = censored(hiding, page(*(record(*it) + fence for it in records)))
    assert data.count(fence) >= len(records)


def test_a_task_that_lived_for_a_moment_is_its_parents_if_that_is_in_a_pod(counted):
    counted.coming += [fork(10, parent, GONE + parent) for parent in (1, 2, 3, 4)]
    counted.coming.append(fork(11, GONE + 1, GONE + 5))
    counted.update()
    assert [counted.owner_of(GONE + it, 20) for it in range(1, 6)] == [OWN, OTHER, NODE, NODE, OWN]


def test_an_id_that_is_used_again_shows_neither_task_as_the_other(counted):
    counted.coming += [fork(1005, 2, GONE), fork(1010, 1, GONE)]
    counted.update()
    data = censored(counted, page(switch(GONE, b"theirs", 7), switch(GONE, b"ours", 5)))
    assert (b"theirs" in data, b"ours" in data) == (False, True)
    counted.coming.append(fork(1020, 2, GONE))
    counted.update()
    assert counted.owner_of(GONE, 1030) is OTHER


def test_an_ended_tasks_id_is_not_trusted_until_its_next_fork_is_known(counted):
    counted.coming.append(FtraceEvent(timestamp=999, sched_process_free={"pid": GONE}))
    counted.tasks[GONE] = Task(OWN)
    counted.update()
    data = censored(counted, page(switch(GONE, b"ours"), switch(GONE, b"theirs", 10**7)))
    assert (b"theirs" in data, b"ours" in data) == (False, True)


def test_after_lost_forks_no_task_is_taken_for_what_it_was(counted):
    counted.tasks[GONE] = Task(OWN)
    counted.overruns.append(True)
    counted.update()
    assert counted.owner_of(GONE, 10) is UNPLACED


def test_a_live_task_is_known_only_from_its_start(counted):
    started = processes.Process.read(os.getpid()).started_by
    assert counted.owner_of(os.getpid(), started) is not UNPLACED
    assert counted.owner_of(os.getpid(), started - 10**8) is UNPLACED


def test_the_events_that_can_be_scoped_are_those_of_the_presets():
    config = presets.expand(["scheduling", "network", "disk"])["linux.ftrace"]
    assert set(config.ftrace_config.ftrace_events) == scoping.EVENTS


def mapped(*texts):
    return {ipaddress.ip_address(it if ":" in it else f"::ffff:{it}").packed for it in texts}


def test_a_pods_addresses_are_not_those_of_its_inner_bridges(tmp_path):
    local = ("10.244.1.5", "127.0.0.1", "172.17.0.1")
    trie = "".join(f"  |-- {it}\n     /32 host LOCAL\n" for it in local)
    (tmp_path / "fib_trie").write_text(f"Main:\n  |-- 10.244.1.0\n     /24 link UNICAST\n{trie}")
    routes = (
        ("eth0 00000000", "00000000"),
        ("eth0 0001F40A", "00FFFFFF"),
        ("docker0 000011AC", "0000FFFF"),
    )
    (tmp_path / "route").write_text("Iface\n" + "".join(f"{a} 0 0 0 0 0 {b}\n" for a, b in routes))
    devices = {"fd00::5": "eth0", "fe80::1": "eth0", "fd01::1": "docker0"}
    lines = (
        f"{ipaddress.ip_address(a).packed.hex()} 02 40 00 80 {b}\n" for a, b in devices.items()
    )
    (tmp_path / "if_inet6").write_text("".join(lines))
    assert addresses.read(str(tmp_path), of_pod=True) == mapped("10.244.1.5", "fd00::5")


def test_the_symlinks_are_listed_often_only_while_a_pod_is_starting(tmp_path, monkeypatch):
    (links := tmp_path / "var/log/containers").mkdir(parents=True)
    now, listings = [1000.0], []
    monkeypatch.setattr(pods.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(pods.cgroups, "of_cgroups", lambda *_: "uid")
    known, real = pods.Pods("shop", tmp_path), pods.Links.refresh
    monkeypatch.setattr(pods.Links, "refresh", lambda it: listings.append(real(it)))
    owner = known.owner_of(processes.Process.read(os.getpid()))

    def listed_in_a_second():
        listings.clear()
        for _ in range(10):
            now[0] += 0.1
            known.refresh()
        return len(listings)

    assert (listed_in_a_second(), owner.alias) == (10, b"other pod 1")
    link(links, "shop", "web", "uid", "app", "0" * 64)
    assert (listed_in_a_second(), owner.is_own, known.revision) == (1, True, 1)
    next(links.iterdir()).unlink()
    assert sum(listed_in_a_second() for _ in range(4)) <= 2
    assert list(known.owners()) == []
