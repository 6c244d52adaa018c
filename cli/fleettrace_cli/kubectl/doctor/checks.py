"""Runs the checks in order: the CRD, the installed objects, and then one-second test sessions."""

import contextlib
import time
from collections.abc import Generator, Iterator

from google.protobuf import json_format

from fleettrace import __version__
from fleettrace.api.base import API_VERSION, KIND
from fleettrace.api.limits import NamespaceLimits
from fleettrace.api.questions import DELETION, QUESTION, trace_id
from fleettrace.api.status import Phase, Problem, Status
from fleettrace_cli.kubectl import questions
from fleettrace_cli.kubectl.cluster import Cluster, Json, PluginError
from fleettrace_cli.kubectl.doctor import allowance
from fleettrace_cli.kubectl.doctor.installation import Installation
from fleettrace_cli.kubectl.doctor.results import FAILED, OK, SKIPPED, Check
from fleettrace_cli.kubectl.sessions import Session
from fleettrace_common import control
from fleettrace_common.plan import presets
from fleettrace_common.plan.limits import Limits
from fleettrace_common.results import cures
from fleettrace_common.stores import bundled
from fleettrace_common.traces.messages import DataSourceConfig

_SESSION_TIMEOUT = 200.0
_OPERATOR_TIMEOUT = 25.0
_INSTALL = "run `kubectl fleettrace install`"
_FIXES = {
    "NodeUnreachable": "look at the node's agent pod, and let the operator reach its port 8080 "
    "and the agent the hosts' port 20001",
    "SourceIncomplete": "on the node, `mount -t tracefs tracefs /sys/kernel/tracing`, and set the "
    "chart's agents.probes.tracefs to that path; a kernel in lockdown=confidentiality has none",
    "SourceUnavailable": "read the log of the container `probes` in the node's agent pod",
    "NotAllowed": "run this with -n and a namespace that the chart's limits allow",
    "Queued": "wait for other sessions to finish, or have that limit raised",
    "OverLimit": "keep to that limit, or have it raised",
    "UnknownStore": "set the chart's stores.default.url, or bundledStore.enabled=true",
    "UploadRetrying": "check the store's url, endpoint, region and caBundle in the chart's values, "
    "and the keys in its Secret",
    "HostNotStarted": "fix what this names: the image, the store's Secret, or room for a pod",
}
_FIXES_BY_TEXT = {
    "was NotReady": "see `kubectl describe node`; sessions start without it meanwhile",
    "do not cover its taint": "add the taint to the chart's agents.tolerations",
    "Unschedulable": "make room on the node, or set the chart's agents.priorityClassName",
    "SELinux context": "set the chart's agents.seLinux=true",
    "Permission denied: '/sys/": "upgrade the chart and the agents, which mount tracefs where the "
    "runtime's AppArmor profile allows writes",
    "AppArmor profile": "let that profile write below /host/sys/kernel/tracing/instances",
    "Azure storage account": "set the chart's stores.NAME.account",
}
"""Fixes by the text of a problem's message. They take precedence over `_FIXES`."""
_STUCK = (
    "UploadRetrying",
    bundled.FULL,
    bundled.NO_VOLUME,
    "Queued",
    "CreateContainerConfigError",
    "ImagePullBackOff",
)
_NEARLY_FULL = 0.9
_LIGHT_SOURCES = ("linux.system_info", "k8s.containers", "linux.sys_stats")
"""A test session records the first of these that its namespace may. Every preset has one."""
_KERNEL = {
    "name": "linux.ftrace",
    "ftraceConfig": {"ftraceEvents": ["task/task_newtask"], "bufferSizeKb": 64},
}


def run_all(cluster: Cluster) -> Generator[Check, None, None]:
    yield (definition := _definition(cluster))
    if definition.result == FAILED:
        return
    if not all(questions.is_served(cluster, it) for it in (QUESTION, DELETION)):
        found = f"stored traces cannot be listed without the CRDs of {QUESTION} and {DELETION}"
        yield Check("questions", SKIPPED, f"{found}; to add them, {_INSTALL}")
    installation = Installation(cluster)
    try:
        for check in installation.checks():
            yield check
            if (check.check, check.result) == ("operator", FAILED):
                return
    except PluginError as error:
        if error.code != 403:
            raise
        yield Check("installation", SKIPPED, "you may not read fleettrace's own pods and settings")
    allowed = NamespaceLimits(stores=installation.stores or ["default"])
    try:
        allowed = allowance.ask(cluster)
        yield from allowance.checks(allowed, cluster.namespace)
    except PluginError as error:
        yield Check("limits", SKIPPED, str(error))
    stores = [it for it in allowed.stores or () if it not in installation.broken_stores]
    for store in (it for it in installation.stores if it not in (allowed.stores or ())):
        yield Check(f"store {store}", SKIPPED, f"{cluster.namespace} may not use it")
    if not stores:
        yield Check("nodes", SKIPPED, "no session can record without a store")
    limits = Limits(per_namespace={"*": allowed}).of(cluster.namespace)
    yield from _test_sessions(cluster, stores, limits, installation.download_port)


def _definition(cluster: Cluster) -> Check:
    try:
        cluster.get(f"/apis/{API_VERSION}")
    except PluginError as error:
        if error.code != 404:
            raise
        return Check("CRD", FAILED, f"the cluster has no {KIND}", _INSTALL)
    try:
        Session.create(cluster, _manifest({"mode": "Ring", "snapshotRequests": 0}), dry_run=True)
    except PluginError as error:
        if "unknown field" in str(error):
            return Check("CRD", FAILED, f"it is older than {__version__}", _INSTALL)
        cure = "ask for the ClusterRole fleettrace-author" if error.code == 403 else ""
        return Check("CRD", FAILED, str(error), cure)
    return Check("CRD", OK, f"{API_VERSION}, and you may create sessions in {cluster.namespace}")


def _test_sessions(
    cluster: Cluster, stores: list[str], limits: Limits, port: int | None
) -> Iterator[Check]:
    """Record a test session into each store. The first also tests ftrace, if the limits allow."""
    allowed = (it for it in _LIGHT_SOURCES if not any(limits.refusals(presets.default_config(it))))
    source = {"name": next(allowed, _LIGHT_SOURCES[0])}
    has_kernel = not any(limits.refusals(json_format.ParseDict(_KERNEL, DataSourceConfig())))
    kernel = [{"name": _KERNEL["name"], "config": _KERNEL}] * has_kernel
    for store in stores:
        first = store == stores[0]
        spec = {
            "duration": "1s",
            "dataSources": [source, *kernel * first],
            "storage": {"store": store, "prefix": "doctor"},
        }
        session = Session.create(cluster, _manifest(spec))
        try:
            status = _wait_for_result(session)
            if _reason(status) in ("AgentRefused", "NoNodeAnswered", "HostRefused"):
                yield from _not_recorded(status)
                return
            if first and status.start_time:
                yield from _nodes(status, has_kernel=has_kernel)
            if first and status.phase is Phase.SUCCEEDED and not status.analysis:
                found = "a session's status has no findings, so the CRD or the chart is outdated"
                yield Check("findings", FAILED, found, _INSTALL)
            yield _store(cluster, store, session, status, port)
            if status.phase is Phase.SUCCEEDED:
                with contextlib.suppress(PluginError):
                    questions.delete(cluster, trace_id(session.name, status.artifacts))
        finally:
            with contextlib.suppress(PluginError):
                session.delete()


def _wait_for_result(session: Session) -> Status:
    began = time.monotonic()
    while not (status := session.refresh()).phase.finished and _reason(status) not in _STUCK:
        if time.monotonic() - began > (
            _SESSION_TIMEOUT if status.conditions else _OPERATOR_TIMEOUT
        ):
            break
        time.sleep(0.5)
    return status


def _nodes(status: Status, *, has_kernel: bool = False) -> Iterator[Check]:
    for problem in status.nodes.problems:
        name = f"node {problem.node}" if problem.node else "nodes"
        yield Check(name, FAILED, problem.message, _fix_for(problem, "agent"))
    if not status.nodes.problems:
        found = f"{status.nodes.summary} reach a host{' and can use tracefs' * has_kernel}"
        yield Check("nodes", OK, found)


def _not_recorded(status: Status) -> Iterator[Check]:
    if status.nodes.problems:
        yield from _nodes(status)
    else:
        failure = Problem(reason=_reason(status), message=status.message or "")
        component = "host" if failure.reason == "HostRefused" else "agent"
        cure = _fix_for(failure, component) or "change the policy that refuses them"
        yield Check(f"{component} pods", FAILED, failure.message, cure)
    yield Check("stores", SKIPPED, "no session can record")


def _fix_for(problem: Problem, component: str) -> str:
    by_text = (it for text, it in _FIXES_BY_TEXT.items() if text in problem.message)
    return (
        cures.for_pod(component, problem.message)
        or next(by_text, "")
        or _FIXES.get(problem.reason, "")
    )


def _store(
    cluster: Cluster, name: str, session: Session, status: Status, port: int | None
) -> Check:
    check = f"store {name}"
    if status.phase is not Phase.SUCCEEDED:
        found = status.message or "no operator has taken a session up"
        if "the bundled store" in found:
            found, _, cure = found.removeprefix("retrying, as ").partition("; to fix it, ")
            return Check(check, FAILED, found, cure or "look at the bundled store's pod")
        fallback = _FIXES["HostNotStarted"] if status.message else "read the operator's log"
        cure = _fix_for(Problem(reason=_reason(status), message=found), "host")
        return Check(check, FAILED, found, cure.replace(".NAME.", f".{name}.") or fallback)
    try:
        session.report()
    except PluginError as error:
        cure = (
            f"let the control plane reach the operator's port{f' {port}' if port else ''}, or set "
            "the chart's operator.downloadPort to one that it can"
        )
        if "cannot read" in str(error):
            cure = "give the operator the store's keys or workload identity too"
        return Check(check, FAILED, f"it takes a trace, but a download fails: {error}", cure)
    if not (usage := _usage(cluster, status)):
        return Check(check, OK, "it takes a trace, and gives one back")
    if usage.used >= _NEARLY_FULL * usage.capacity and not usage.can_grow:
        return Check(check, FAILED, *bundled.too_full(usage, "any but small traces"))
    expiry = bundled.describe_expiry(usage.expiry)
    return Check(check, OK, f"it takes a trace, and gives one back; {usage}, and {expiry}")


def _usage(cluster: Cluster, status: Status) -> bundled.Usage | None:
    """How full the session's store is, if it is the bundled one."""
    with contextlib.suppress(PluginError, ValueError):
        if granted := status.download:
            key = {control.KEY_HEADER: granted.key}
            with cluster.opened("GET", f"{granted.path}/store", key) as answer:
                return bundled.Usage.model_validate_json(answer.read())
    return None


def _reason(status: Status) -> str:
    return next((it.reason for it in status.conditions if it.type == "Recording"), "")


def _manifest(spec: Json) -> Json:
    metadata = {"generateName": "doctor-"}
    spec = spec | {"ttlAfterFinished": "10m"}
    return {"apiVersion": API_VERSION, "kind": KIND, "metadata": metadata, "spec": spec}
