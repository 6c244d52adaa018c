"""Reads and changes one TraceSession."""

import contextlib
import shlex
from http import HTTPStatus
from typing import Self
from urllib.parse import quote

from fleettrace.api.base import GROUP, PLURAL
from fleettrace.api.status import AnalysisState, Artifact, Download, Status
from fleettrace.report import Report
from fleettrace_cli.kubectl.cluster import Cluster, Json, PluginError, retried
from fleettrace_cli.kubectl.files import Files

NOT_INSTALLED = "fleettrace is not installed; see `kubectl fleettrace doctor`"
_NO_SCOPE = (
    "spec.scope: the cluster's CRD is too old to have it, so the session would see whole nodes; "
    "upgrade fleettrace with `kubectl fleettrace install`"
)


class Session(Files):
    def __init__(self, cluster: Cluster, body: Json) -> None:
        super().__init__(cluster)
        self.name: str = body["metadata"]["name"]
        self.body = body
        self._path = f"{cluster.collection(PLURAL)}/{self.name}"

    @classmethod
    def named(cls, cluster: Cluster, name: str) -> Self:
        """Get an existing session, given as NAME or as KIND/NAME."""
        bare = quote(name.rpartition("/")[2], safe="")
        if not bare:
            raise PluginError("a session's name cannot be empty")
        try:
            return cls(cluster, cluster.get(f"{cluster.collection(PLURAL)}/{bare}"))
        except PluginError as error:
            if error.code != HTTPStatus.NOT_FOUND:
                raise
            sessions, traces = (shlex.join(cluster.command(it)) for it in ("list", "traces"))
            where = f"in the namespace {cluster.namespace}; see `{sessions}` and `{traces}`"
            raise PluginError(f"{error} {where}", error.code) from None

    @classmethod
    def create(cls, cluster: Cluster, manifest: Json, *, dry_run: bool = False) -> Self:
        path = f"{cluster.collection(PLURAL)}?fieldValidation=Strict"
        trial = f"{path}&dryRun=All"
        try:
            # An API server that does not validate strictly drops a field that its CRD lacks.
            has_scope = "scope" in manifest["spec"]
            if has_scope and "scope" not in cluster.request("POST", trial, manifest)["spec"]:
                raise PluginError(_NO_SCOPE)
            return cls(cluster, cluster.request("POST", trial if dry_run else path, manifest))
        except PluginError as error:
            if 'unknown field "spec.scope"' in str(error):
                raise PluginError(_NO_SCOPE) from None
            if error.code == 404 and "namespaces" not in str(error):
                raise PluginError(NOT_INSTALLED) from None
            if error.code == HTTPStatus.CONFLICT:
                delete = (
                    f"kubectl delete ts {manifest['metadata'].get('name')} -n {cluster.namespace}"
                )
                cure = f"choose another name, or delete that session with `{delete}`"
                raise PluginError(f"{error}; {cure}", error.code) from None
            raise

    def __str__(self) -> str:
        return f"tracesession.{GROUP}/{self.name}"

    @property
    def uid(self) -> str:
        return str(self.body["metadata"]["uid"])

    @property
    def status(self) -> Status:
        return Status.model_validate(self.body.get("status", {}))

    def refresh(self) -> Status:
        body = retried(lambda: self.cluster.get(self._path))
        if body["metadata"]["uid"] != self.uid:
            raise PluginError(f"{self} was deleted, and another has its name")
        self.body = body
        return self.status

    def change(self, spec: Json, *, dry_run: bool = False) -> None:
        path = self._path + "?dryRun=All" * dry_run
        self.body = self.cluster.request("PATCH", path, {"spec": spec})

    def delete(self) -> None:
        self.cluster.request("DELETE", self._path)

    def report(self) -> Report:
        """Download the session's report. While the session records, it covers the time so far."""
        with self._opened("report", {}) as answer:
            return Report.model_validate_json(answer.read())

    def beside(self, artifact: Artifact, name: str, most: int) -> bytes | None:
        """An older operator serves only the report of the main trace."""
        found = super().beside(artifact, name, most)
        if found is None and name == "report" and not (artifact.trigger or artifact.host):
            with contextlib.suppress(PluginError):
                return self.report().text()
        return found

    def snapshot_number(self, files: list[Artifact]) -> int | None:
        snapshots = self.status.numbered_snapshots().items()
        return next((number for number, it in snapshots if files[0] in it), None)

    def is_analyzing(self, files: list[Artifact]) -> bool:
        analysis = self.status.analysis
        if not analysis or analysis.state is not AnalysisState.RUNNING:
            return False
        return analysis.snapshot == self.snapshot_number(files)

    def _granted(self) -> Download:
        if not (granted := self.status.download):
            raise PluginError(f"{self} has not recorded anything", 409)
        return granted
