"""A session whose files and status a test writes, and the plugin as its pure wheel has it."""

from functools import partial
from pathlib import Path

import pytest

from fleettrace.api.base import PLURAL
from fleettrace.api.status import HostStatus, Recorder, Status
from fleettrace.report import SessionId
from fleettrace_common.plan.job import host_folder
from fleettrace_operator import downloads
from tests.cli.plugin import PLUGIN
from tests.support import busy_node

WITHOUT_ANALYSIS = f"import sys; sys.modules['fleettrace_analysis._packets'] = None; {PLUGIN}"


class Session:
    """The session shop/slow, whose files and status the test writes in place of a host."""

    def __init__(self, cluster, directory, run_plugin):
        self.plugin = partial(run_plugin, program=WITHOUT_ANALYSIS)
        self.start = run_plugin.start
        self._api = cluster.api
        self._body = cluster.apply()
        self.id = session = SessionId.model_validate(self._body["metadata"])
        self._folder = directory / "store/shop/slow" / session.uid
        self._status = Status(download=downloads.grant(session, cluster.settings))

    def store(self, content, summary=None, snapshot=None, host=None, **reported):
        folder = self._folder / f"snapshots/{snapshot}" if snapshot else self._folder
        if host:
            folder = Path(host_folder(str(folder), host))
            added = HostStatus(number=host, first_node="", nodes=1, phase="Succeeded")
            self._status.hosts = [*(self._status.hosts or ()), added]
        folder.mkdir(parents=True, exist_ok=True)
        report = busy_node.report(content, f"file://{folder}/trace.pftrace")
        report = report.model_copy(update={"session": self.id} | reported)
        report.artifacts[0].trigger, report.artifacts[0].host = snapshot, host
        (folder / "trace.pftrace").write_bytes(content)
        (folder / "report.json").write_bytes(report.text())
        if summary:
            (folder / "summary.json").write_bytes(summary.text())
        if not snapshot:
            self._status.report_url = f"file://{folder}/report.json"
        self._status.artifacts = [*self._status.artifacts, *report.artifacts]

    def delete(self):
        self._api.delete(PLURAL, self._body)

    def forget(self):
        """Take what is stored so far out of the status."""
        self._status.artifacts = []

    def unlist(self, count):
        """Say that so many snapshots came before those that are stored."""
        self._status.recorder = Recorder(unlisted_snapshots=count)

    def enter(self, phase, analysis=None):
        condition = {"type": "Recording", "status": "False", "reason": phase, "message": ""}
        condition["lastTransitionTime"] = "2026-01-01T00:00:00Z"
        changes = {"phase": phase, "analysis": analysis and analysis.to_json()}
        status = self._status.to_json() | changes | {"conditions": [condition]}
        self._api.put(PLURAL, self._body | {"status": status})


@pytest.fixture
def session(cluster, tmp_path, plugin):
    return Session(cluster, tmp_path, plugin)
