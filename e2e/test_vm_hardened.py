"""The real profiler under Talos's sysctls, in a small VM that runs hardened/guest.py."""

import json
import os
import subprocess

import pytest

from e2e.cluster import small_vm
from e2e.cluster.layout import ROOT
from e2e.hardened import guest
from tests.support import trace_processor

pytestmark = [pytest.mark.vm, pytest.mark.alone, pytest.mark.timeout(2400)]

CURE = "set its sysctl kernel.kptr_restrict to 1"


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    directory = tmp_path_factory.mktemp("vm")
    build = ["go", "build", "-trimpath", "-o", directory / "fleettrace-ebpf", "."]
    env = os.environ | {"CGO_ENABLED": "0"}
    subprocess.run(build, cwd=ROOT / "agents/profiler/ebpf", env=env, timeout=600, check=True)
    small_vm.run(guest.__name__, directory, guest.KERNEL_FLAG)
    assert (directory / "shown.json").exists(), f"see guest.log and console.log in {directory}"
    return directory


def frames_in(file):
    with trace_processor.opened(file) as trace:
        assert trace.value("select count(callsite_id) from perf_sample") > 100
        return trace.rows(
            "select distinct m.name = '/kernel', f.name from stack_profile_frame f"
            " join stack_profile_mapping m on m.id = f.mapping"
        )


def test_hidden_addresses_cost_only_the_names_of_the_kernels_functions(results):
    report = (results / "usual.json").read_text()
    assert f"named [kernel]; to name them, {CURE}" in report
    assert json.loads(report)["problems"] == []
    frames = frames_in(results / "usual.pftrace")
    assert [name for is_kernel, name in frames if is_kernel] == ["[kernel]"]
    assert (0, "read") in frames


def test_the_sysctl_that_the_note_names_brings_the_names_back(results):
    assert CURE not in (results / "shown.json").read_text()
    assert (1, "do_syscall_64") in frames_in(results / "shown.pftrace")


def test_without_sys_admin_the_session_names_both_cures(results):
    (problem,) = json.loads((results / "denied.json").read_text())["problems"]
    assert f"{CURE}, or add SYS_ADMIN to the chart's profiler.capabilities" in problem["message"]
