"""`doctor` judges the agents once those that an upgrade replaces have had time to start."""

from types import SimpleNamespace

import pytest

from fleettrace_cli.kubectl.doctor import installation


def agent(waiting=None, *, ready=False, **metadata):
    state = {"waiting": {"reason": waiting}} if waiting else {"running": {}}
    return {
        "metadata": {"name": "agent"} | metadata,
        "status": {
            "conditions": [{"type": "Ready", "status": str(ready)}],
            "containerStatuses": [{"name": "probes", "image": "ours", "state": state}],
        },
    }


UP, STARTING, LEAVING = agent(ready=True), agent("ContainerCreating"), agent(deletionTimestamp="1")


@pytest.mark.parametrize(
    ("listings", "found"),
    [
        ([[UP, LEAVING, STARTING], [UP, LEAVING, agent()], [UP, LEAVING, UP]], "2 of 2 ready"),
        ([[STARTING, agent("CrashLoopBackOff")]], "0 of 2 ready; agent: probes: ContainerCreating"),
        ([[UP, STARTING]] * 32, "1 of 2 ready; agent: probes: ContainerCreating"),
    ],
    ids=["replaced", "crashing", "stuck"],
)
def test_an_agent_that_starts_is_waited_for_within_a_bound(monkeypatch, listings, found):
    slept, answers = [], iter(listings)
    clock = SimpleNamespace(monotonic=lambda: sum(slept), sleep=slept.append)
    monkeypatch.setattr(installation, "time", clock)
    cluster = SimpleNamespace(get=lambda _: {"items": next(answers)})
    pods = installation.Installation(cluster)._started_agents("/pods")
    assert installation._agents(pods, "fleettrace").found == found
    assert next(answers, None) is None
