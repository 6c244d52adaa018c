"""A real slew and a step of the wall clock, in a small VM that has no network. See `make e2e-vm`.

The VM boots the VM node's disk, and runs slewing/guest.py from a read-only view of this computer.
"""

import json
import statistics
import subprocess
from pathlib import Path

import pytest

from e2e.cluster import small_vm
from e2e.slewing import guest
from tests.support import trace_processor

pytestmark = [pytest.mark.vm, pytest.mark.alone, pytest.mark.timeout(2400)]

SLEWED_NS = guest.SLEW * guest.SLEW_SECONDS * 1e9


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    directory = tmp_path_factory.mktemp("vm")
    library, source = directory / "unslewed_clock.so", Path(guest.__file__).parent
    compiler = ["cc", "-O2", "-shared", "-fPIC", "-o", library, source / "unslewed_clock.c"]
    subprocess.run(compiler, check=True)
    small_vm.run(guest.__name__, directory, guest.KERNEL_FLAG)
    assert (directory / "host.json").exists(), f"see guest.log and console.log in {directory}"
    return directory


@pytest.mark.parametrize(("slewed", "sign"), [("node", 1), ("host", -1)])
def test_the_reported_bound_holds_under_a_slew_and_a_step(results, slewed, sign):
    report = json.loads((results / f"{slewed}.json").read_text())
    assert report["problems"] == []
    (machine,) = report["nodes"][0]["machines"]
    assert machine["clockDriftNs"] * sign == pytest.approx(SLEWED_NS, rel=0.5)
    errors = {"boot": [], "wall": []}
    with trace_processor.opened(results / f"{slewed}.pftrace") as trace:
        assert trace.faults() == {}
        assert trace.value("select min(dur) from slice where category = 'boot'") > 0
        for clock, name, time in trace.rows("select category, name, ts from slice order by ts"):
            before, after = map(int, name.split())
            errors[clock].append(max(before - time, time - after, 0))
    worst, bound = max(errors["boot"] + errors["wall"]), machine["clockErrorNs"]
    settled = statistics.median(errors["boot"][-50:])
    print(f"{slewed} slewed: worst {worst} ns, bound {bound} ns, at the end {settled} ns")
    assert len(errors["boot"]) > 100
    assert len(errors["wall"]) > 100 or slewed == "host"
    assert worst <= bound < 5 * SLEWED_NS
    assert settled <= SLEWED_NS / 2
