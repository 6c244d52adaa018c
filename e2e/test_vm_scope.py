"""scope: Namespace with every preset, on the VM node, which alone may run the profiler."""

import os

import pytest

from e2e import neighbours, test_vm_profiles
from e2e.cluster import images, vm
from e2e.neighbours import OURS, PRESETS, THEIRS
from e2e.test_vm import VM, ready_agent
from tests.support import marked

pytestmark = [pytest.mark.otel, pytest.mark.alone, pytest.mark.timeout(2400)]


def values():
    return test_vm_profiles.SLOW | {"otlp": {"enabled": True}}


def test_nothing_of_another_namespace_is_named_with_any_preset(apply, namespace, is_local):
    assert is_local, "only the local cluster has the VM"
    with vm.running(images.build_profiler(os.environ["E2E_IMAGE"]), cpus=test_vm_profiles.CPUS):
        ready_agent()
        scoped, in_full = neighbours.assert_only_the_scope_hides_them(
            apply, namespace, VM, [*PRESETS, "profile"], seconds=40, tables=True
        )
    for content, mark in ((scoped, OURS), (in_full, THEIRS)):
        assert marked.lacking(content, mark, ["_function"]) == []
