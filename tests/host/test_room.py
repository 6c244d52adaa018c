"""A host keeps to its part of the namespace's maxStoredSize."""

import pytest

from fleettrace.api.status import Phase
from fleettrace_common.control.firings import Firing
from fleettrace_common.plan import room
from fleettrace_common.plan.limits import Limits
from tests.support import hosts
from tests.support.jobs import plan

MOST_SNAPSHOTS = 10
"""So many would fit if they were empty: a quarter of 5Mi, at BESIDE_A_TRACE each."""


@pytest.mark.slow
async def test_snapshots_are_skipped_once_the_room_is_used_up(daemons, tmp_path, monkeypatch):
    limits = Limits.model_validate({"perNamespace": {"shop": {"maxStoredSize": "5Mi"}}})
    usage = room.Usage(limits.of("shop"), 0, 0)
    monkeypatch.setattr(hosts, "plan", lambda *it, **more: room.confine(plan(*it, **more), usage))
    trigger = {"name": "manual", "type": "Manual", "delay": "0s", "cooldown": "0s", "maxCount": 32}
    spec = {"mode": "Ring", "triggers": [trigger], "presets": ["system"]}
    host = hosts.HostProcess(daemons, tmp_path, spec, analysis="0s")
    daemons.relay("a")
    daemons.probes("a")
    progress = await host.reaches(lambda it: it.phase is Phase.RECORDING)
    while not progress.problems:
        count = len(progress.artifacts) + 1
        await host.fire(Firing(name="manual", id=str(count), cause="by hand", requests=count))
        progress = await host.reaches(lambda it, n=count: it.problems or len(it.artifacts) == n)
    assert progress.problems[0].message.endswith(
        "do not fit, as its host may store 2.5Mi of the namespace's 5Mi (the chart's "
        "limits.perNamespace.shop.maxStoredSize); delete traces, and start the session again"
    )
    await host.stop()
    main, *snapshots = (await host.result()).artifacts
    assert main.trigger is None
    assert MOST_SNAPSHOTS // 2 < len(snapshots) < MOST_SNAPSHOTS
