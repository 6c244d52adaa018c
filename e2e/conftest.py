"""The cluster under test: the one that the environment describes, or else the local one."""

import functools
import itertools
import os
import secrets
import sys
from pathlib import Path

import pytest

from e2e import stages
from e2e.cluster import chart, faults, lifecycle
from e2e.cluster.commands import wait_for
from e2e.counted import COUNTED, run_counting
from e2e.front import Front
from e2e.sessions import LABEL, Session, get, hosts_of, kubectl, own_pods

pytest.register_assert_rewrite("e2e.neighbours")

IS_LOCAL = "E2E_LOCAL" in os.environ or "E2E_IMAGE" not in os.environ
"""The workers inherit the local cluster's E2E_IMAGE, so E2E_LOCAL tells them whose it is."""


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """Use several workers, unless `-n`, `-s` or `--pdb` says otherwise."""
    option = config.option
    if is_worker(config):
        option.loadgroup = True
    else:
        if option.numprocesses is None and option.capture != "no" and not option.usepdb:
            option.numprocesses = stages.WORKERS
        if option.numprocesses:
            option.dist, option.loadscopereorder, option.maxworkerrestart = "loadgroup", False, "0"
    return (yield)


def is_worker(config):
    return hasattr(config, "workerinput")


def pytest_configure(config):
    for marker in (
        "alone: changes what other tests use, or measures CPU time, and so runs by itself",
        "own_chart: runs by itself, and begins by installing or removing the chart",
    ):
        config.addinivalue_line("markers", marker)
    if is_worker(config):
        config.pluginmanager.register(stages.Barrier(Path(config.option.basetemp).parent))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if not item.get_closest_marker("timeout"):
            item.add_marker(pytest.mark.timeout(600))
    stages.arrange(items)


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Prepare the cluster once, before the workers start, and restore it after they have ended."""
    config = session.config
    if is_worker(config) or config.option.collectonly:
        return
    if IS_LOCAL:
        if not lifecycle.running():
            raise pytest.UsageError("run `make cluster` first")
        lifecycle.remember()
        os.environ["E2E_LOCAL"] = "1"
    os.environ["PATH"] += f":{Path(sys.executable).parent}"
    names = three_nodes()
    os.environ["E2E_NODES"], picked = " ".join(names), names[:2]
    kubectl("label", "nodes", *picked, f"{LABEL}=picked", "--overwrite")
    config.add_cleanup(chart.ensure)
    config.add_cleanup(lambda: kubectl("label", "nodes", *picked, f"{LABEL}-"))


def three_nodes():
    listed = get("nodes", "-l", "kubernetes.io/os=linux")["items"]
    names = sorted(it["metadata"]["name"] for it in listed if not it["spec"].get("taints"))[:3]
    assert len(names) == 3, "the tests need three untainted nodes"
    return names


@pytest.fixture(scope="session")
def is_local():
    return IS_LOCAL


@pytest.fixture(scope="session")
def nodes():
    """Three nodes. The first two are PICKED."""
    return os.environ["E2E_NODES"].split()


@pytest.fixture(scope="session")
def installer():
    return lambda values: chart.ensure(**values)


@pytest.fixture(scope="module")
def release(request):
    """The chart with the module's values, for the fixtures that last as long as a module."""
    chart.ensure(**stages.values_of(request)())


@pytest.fixture(scope="session")
def install_for_stage(tmp_path_factory):
    """The first worker in a stage installs its chart, and the others wait for that."""

    @functools.cache
    def install(values):
        with stages.locked(tmp_path_factory.getbasetemp().parent / "chart.lock"):
            chart.ensure(**values())

    return install


@pytest.fixture(autouse=True)
def installed(request, install_for_stage):
    """The chart, with what the module's `values()` returns."""
    values = stages.values_of(request)
    if not stages.is_alone(request.node):
        install_for_stage(values)
    elif not request.node.get_closest_marker("own_chart"):
        chart.ensure(**values())


@pytest.fixture
def namespace(request):
    name = f"e2e-{secrets.token_hex(4)}"
    kubectl("create", "namespace", name)
    yield name
    kubectl("delete", "tracesessions", "--all", "-n", name)
    kubectl("delete", "namespace", name, "--wait=false")
    if stages.is_alone(request.node):
        wait_for(
            "host pods and on-demand agents to go",
            lambda: not own_pods("host") + own_pods("on-demand-agent"),
        )
    else:
        wait_for("its host pods to go", lambda: not hosts_of(name))


@pytest.fixture
def kill(is_local):
    if not is_local:
        pytest.skip("only the local cluster's containers can be killed")
    return faults.kill


@pytest.fixture
def harm(is_local):
    if not is_local:
        pytest.skip("only the local cluster's nodes can be harmed")
    return faults


@pytest.fixture
def front(is_local, tmp_path_factory):
    if not is_local:
        pytest.skip("the proxy logs in with a client certificate, as only the local cluster has")
    with Front(tmp_path_factory.mktemp("front")).running() as running:
        yield running


@pytest.fixture
def apply(namespace):
    numbers = itertools.count(1)
    return lambda **spec: Session(namespace, f"session-{next(numbers)}", spec)


@pytest.fixture
def counted(apply, namespace, nodes):
    """A session that records an app that numbers its packets, and has stored its first parts."""
    run_counting(namespace, nodes[0])
    session = apply(**COUNTED)
    wait_for("a part", lambda: session.stored("parts/00000000"))
    return session
