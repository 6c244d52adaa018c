"""Which slow calls fire a trigger, from made-up pages. Times are in ms."""

import itertools
import random

import pytest

from fleettrace_common.sources.calls import Options, SlowCallTrigger
from fleettrace_probes.calls import firings
from fleettrace_probes.calls._turns import Turns
from tests.probes.test_calls import (
    ARRIVAL,
    CLOSE,
    ESTABLISHED,
    READ,
    SEND,
    START,
    STATE,
    SYN_RECV,
    Node,
)

END = 60_000
_sockets = itertools.count(1)


def connection(*calls):
    """Each call is a start and a length."""
    socket = next(_sockets)
    events = [(calls[0][0] - 0.1, STATE, socket, (SYN_RECV, ESTABLISHED))]
    for start, length in calls:
        events += [(start, ARRIVAL, socket), (start, READ, socket), (start + length, SEND, socket)]
    return [*events, (events[-1][0], STATE, socket, (ESTABLISHED, CLOSE))]


def fresh(*calls):
    return [event for it in calls for event in connection(it)]


def quick(start=1, end=END):
    return [(it, 2) for it in range(start, end, 50)]


def polls(start, lengths, pause=3):
    starts = itertools.accumulate((it + pause for it in lengths), initial=start)
    return list(zip(starts, lengths, strict=False))


def at_random(start, end, pause, length):
    chance = random.Random(1)
    starts = itertools.accumulate(iter(lambda: chance.expovariate(1 / pause), None), initial=start)
    return [(it, length) for it in itertools.takewhile(lambda it: it < end, starts)]


def stream():
    """It answers at once, and then sends a piece each second."""
    events = connection((9000, 2))[:-1]
    return events + [(it, SEND, events[0][2]) for it in range(10_000, END, 1000)]


@pytest.fixture
def fired(monkeypatch, tmp_path):
    monkeypatch.setattr(firings.processes, "pid_of", lambda tid: 7)
    uid = "0" * 32
    monkeypatch.setattr(firings.cgroups, "of_process", lambda pid: uid)
    (logs := tmp_path / "var/log/containers").mkdir(parents=True)
    (logs / "x.log").symlink_to(f"/var/log/pods/shop_api-6d4cf56db6-x7k2p_{uid}/main/0.log")

    def run(events, port=0, namespace="shop", clock=None):
        trigger, node, found = SlowCallTrigger("slow", 500_000_000, port), Node(), []
        node.turns = Turns(lambda *_: True, None, trigger.length)
        judge = firings.Firings(Options(namespace, (trigger,)), tmp_path)
        judge.restart(START)
        node.add(*sorted(events, key=lambda it: it[0]))
        for time in range(100, END, 100):
            node.calls(time)
            if clock is not None:
                clock.append(time)
            found += judge.take(node.turns, START + time * 10**6)
        return found

    return run


SLOW = {
    "one of a connection's calls": connection(*quick(end=9000), (9000, 700), *quick(9800)),
    "one of many short connections": fresh(*quick(), (9000, 700)),
    "a client whose calls all turn slow": connection(*quick(end=9000), *polls(9000, [700] * 20)),
    "the same on short connections": fresh(*quick(end=9000), *polls(9000, [700] * 20)),
    "a part of many calls": fresh(*quick(), *at_random(20_000, 24_000, 10, 700)),
    "a call beside many pollers": fresh(
        *(it for n in range(100) for it in polls(5 + 100 * n, [10_000] * 5))
    )
    + connection(*quick(end=29_000), (29_050, 700)),
    "a call beside long polls": connection(*polls(5, [7000] * 8))
    + connection(*quick(end=9000), (9000, 700)),
}
HEALTHY = {
    "long polls alone": connection(*polls(5, [2000] * 25)),
    "long polls with pauses": fresh(*polls(5000, [2000] * 15, pause=1000)),
    "long polls beside quick calls": fresh(*quick()) + connection(*polls(9000, [2000] * 20)),
    "the same on short connections": fresh(*quick(), *polls(9000, [600, 20_000, 900, 5000])),
    "polls after a greeting": fresh(*quick())
    + connection(*quick(9000, 9200), *polls(9200, [1000] * 30)),
    "many pollers": fresh(
        *quick(), *(it for n in range(100) for it in polls(5 + 100 * n, [10_000] * 6, pause=40))
    ),
    "polls from far away": fresh(*quick(), *polls(9000, [6000] * 8, pause=400)),
    "a stream": fresh(*quick()) + stream(),
    "calls below the threshold": connection(*quick(end=9000), (9000, 490)),
}


@pytest.mark.parametrize("case", SLOW)
def test_slow_calls_fire_once(fired, case):
    (firing,) = fired(SLOW[case])
    assert firing.cause == "a call from ::2 to port 80 of shop/api-6d4cf56db6-x7k2p took 0.700s"
    assert (firing.pod, firing.subject) == ("shop/api-6d4cf56db6-x7k2p", "shop/api:80")


def test_a_server_is_known_although_its_thread_has_ended_with_its_answer(fired, monkeypatch):
    events, clock = fresh(*quick(), (9000, 700)), []
    monkeypatch.setattr(firings.processes, "pid_of", lambda tid: 7 * (9000 < clock[-1] < 9700))
    assert [it.pid for it in fired(events, clock=clock)] == [7]


@pytest.mark.parametrize("case", HEALTHY)
def test_healthy_waits_do_not_fire(fired, case):
    assert fired(HEALTHY[case]) == []


@pytest.mark.parametrize(
    ("options", "count"), [({"port": 80}, 1), ({"port": 81}, 0), ({"namespace": "other"}, 0)]
)
def test_only_the_wanted_port_and_namespace_fire(fired, options, count):
    assert len(fired(SLOW["one of a connection's calls"], **options)) == count


@pytest.mark.parametrize(
    "text", ["x", "1", '["a"]', '["a", [["n", "x", 0]]]', '["a", [["n", 1e999, 0]]]']
)
def test_options_that_are_not_the_planners_are_refused(text):
    with pytest.raises(ValueError, match="legacy_config"):
        Options.read(text)
