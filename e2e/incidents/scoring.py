"""What a case is, how it is recorded, and how its first finding is judged."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass

from e2e.incidents.scene import Scene
from e2e.sessions import Session, download, kubectl
from fleettrace.summary import Finding, Summary

RIGHT, WRONG, MISSED = "right", "WRONG", "missed"
ADDRESS = "(an address)"
CASES = {}

_WARM_UP = 2
_LEAST_WORK = 0.015
"""Seconds of CPU time. A server that gets no requests uses less."""


@dataclass(frozen=True)
class Case:
    name: str
    stage: Callable[[Scene], None]
    target: str
    """The Deployment that a user would record."""
    kind: str | None
    """It is None for a healthy control."""
    about: str | None
    """The workload that the finding must be about. It is None for a finding about a node."""
    culprit: str | None
    """A workload, ADDRESS, or None if the finding must name no other."""
    second: str | None
    """The kind of another finding that there must be. The two may come in either order."""
    symptom: str | None
    """A kind that is true too, and all that the kernel shows of this cause. It is a miss."""

    def verdict(self, findings: list[Finding]) -> str:
        if not findings or findings[0].kind in ("Unexplained", self.symptom):
            return MISSED if self.kind else WRONG if findings else RIGHT
        first, *rest = sorted(
            findings[: 1 + bool(self.second)], key=lambda it: it.kind != self.kind
        )
        name = re.split("[-:]", (first.culprit or "").rpartition("/")[2])[0]
        culprit = ADDRESS if name[:1].isdigit() else name or None
        if (first.kind, first.workload, culprit) != (self.kind, self.about, self.culprit):
            return MISSED if first.kind == self.second and not rest else WRONG
        return RIGHT if [it.kind for it in rest] == [self.second] * bool(self.second) else MISSED


def incident(kind, target="api", culprit=None, about=..., second=None, symptom=None):
    """Register a function that stages a trouble. It is `about` the target unless that is given."""

    def register(stage):
        subject = target if about is ... else about
        CASES[stage.__name__] = Case(
            stage.__name__, stage, target, kind, subject, culprit, second, symptom
        )
        return stage

    return register


def control(target="api"):
    return incident(None, target)


def record(case, directory, duration="10s", *, as_tenant=False, then=lambda plugin: None):
    """Stage a case, and record it with the plugin's defaults. Returns its findings.

    A tenant has only the author role, and scope: Namespace. `then` can run the plugin some more.
    """
    with Scene.in_new_namespace() as scene:
        namespace = scene.namespace

        def plugin(*arguments):
            return kubectl("fleettrace", *arguments, "-n", namespace, *["--as=tenant"] * as_tenant)

        role = "--clusterrole=fleettrace-author", "--user=tenant"
        kubectl("create", "rolebinding", "tenant", "-n", namespace, *role)
        case.stage(scene)
        scene.wait()
        time.sleep(_WARM_UP)
        flags = ("--name", "it", "--duration", duration, "--to", directory / f"{case.name}.pftrace")
        plugin("record", f"deploy/{case.target}", *flags, *["--scope=Namespace"] * as_tenant)
        text = plugin("analyze", "it", "-o", "json")
        report = download(Session(namespace, "it").status["reportUrl"])
        (directory / f"{case.name}.report.json").write_bytes(report)
        then(plugin)
    (directory / f"{case.name}.json").write_text(text)
    summary = Summary.model_validate_json(text)
    if sum(it.running_seconds for it in summary.pods if it.own) < _LEAST_WORK:
        raise RuntimeError(f"{case.name}: {case.target} was idle, so its load did not reach it")
    return [it for it in summary.findings if it.own or it.namespace == namespace]
