"""Finds the trace that a command names: by a session's name, by an id, or as a file."""

import argparse
import contextlib
import functools
import shlex
import tempfile
from collections.abc import Iterator
from http import HTTPStatus
from pathlib import Path

from fleettrace.api.base import SpecError
from fleettrace.api.questions import Ask, Question, StoredTrace
from fleettrace.api.status import HANDOVER, Artifact
from fleettrace_cli import output
from fleettrace_cli.kubectl import cluster, cluster_flags, questions
from fleettrace_cli.kubectl.cluster import Cluster, PluginError
from fleettrace_cli.kubectl.sessions import Session
from fleettrace_cli.kubectl.traces import ClusterTrace, Names
from fleettrace_cli.query import cache
from fleettrace_cli.stored.trace import NO_FILE, absent_hosts

_FILE_SUFFIXES = (".pftrace", ".json")


class Finder:
    """It contacts the cluster only when it must. Its traces last as long as it does."""

    def __init__(self, args: argparse.Namespace, stack: contextlib.ExitStack) -> None:
        self._args = args
        self._stack = stack
        self._connection = stack.enter_context(contextlib.ExitStack())

    @functools.cached_property
    def cluster(self) -> Cluster:
        return self._connection.enter_context(cluster.chosen_by(self._args))

    @property
    def given_flags(self) -> list[str]:
        """Those that a suggested command repeats. This needs no cluster."""
        namespace = ["-n", self._args.namespace] if self._args.namespace else []
        return [*namespace, *cluster_flags.to_repeat(cluster_flags.given(self._args))]

    def disconnect(self) -> None:
        """Give the cluster up, and keep only what is downloaded."""
        self._connection.close()

    def file_or_trace(self, name: str, snapshot: int | None) -> Path | ClusterTrace:
        path = Path(name)
        if snapshot is None and (path.is_file() or cache.has_tables(path)):
            return path
        if path.suffix in _FILE_SUFFIXES:
            has_none = f"{path} is a file, and only a session has snapshots"
            raise PluginError(has_none if path.is_file() else f"there is no file {path}")
        return self.trace(name, snapshot)

    def trace(self, name: str, snapshot: int | None) -> ClusterTrace:
        found = self.session_or_trace(name, snapshot)
        return self.of_session(found, snapshot) if isinstance(found, Session) else found

    def session_or_trace(self, name: str, snapshot: int | None = None) -> Session | ClusterTrace:
        """The name of a session that is gone stands for the trace that it left."""
        if "@" in name:
            if snapshot is not None:
                raise PluginError(f"--snapshot: the id {name} names one trace already")
            return self.with_id(name)
        try:
            return Session.named(self.cluster, name)
        except PluginError as error:
            if error.code != HTTPStatus.NOT_FOUND:
                raise
            if not (left := self._left_by(name.rpartition("/")[2])):
                raise
        if snapshot is None:
            trace = max(left, key=lambda it: (not it.trigger, it.time))
        else:
            trace = self._numbered(left, snapshot, f"the session {left[0].session} is gone")
        newest = f"The newest session named {trace.session} is gone"
        output.say(f"{newest}, so this is its stored trace {trace.id}.")
        return self.with_id(trace.id)

    def every_trace(self, name: str) -> Iterator[ClusterTrace]:
        """Yield a session's trace and snapshots: those that it lists, or else all stored."""
        if isinstance(found := self.session_or_trace(name), Session):
            status = found.status
            if not status.artifacts:
                raise PluginError(f"{found} has no trace. {output.headline(status)}")
            main = [it for it in status.artifacts if not it.trigger]
            groups = filter(None, [main, *status.numbered_snapshots().values()])
            yield from (self.with_files(found, it) for it in groups)
            return
        traces, _ = questions.stored_traces(self.cluster, found.names.session)
        uids = {it.session_uid for it in traces if it.id == found.id}
        yield from (self.with_id(it.id) for it in traces if it.session_uid in uids)

    def session(self, name: str) -> Session:
        """An id stands for the session that recorded its trace."""
        if "@" not in name:
            return Session.named(self.cluster, name)
        with questions.asked(self.cluster, self._files_of(name)) as answered:
            stored = answered.answer.trace
        assert stored
        session = Session.named(self.cluster, stored.session) if stored.session_exists else None
        if not session or session.uid != stored.session_uid:
            raise PluginError(f"the session that recorded {name} has ended, and was deleted")
        return session

    def with_id(self, wanted: str) -> ClusterTrace:
        asking = questions.asked(self.cluster, self._files_of(wanted))
        answered = self._connection.enter_context(asking)
        stored, files = answered.answer.trace, answered.answer.artifacts
        assert stored and files
        if stored.trigger == HANDOVER:
            name = f"{stored.session[:150]}-{stored.id.partition('@')[2]}-handover"
        else:
            name = _file_name(stored.session, files, None)
        names, missing = Names(stored.session, name, [stored.id]), absent_hosts(files, stored.hosts)
        return _warned(ClusterTrace(answered, names, files, missing, self._directory))

    def of_session(self, session: Session, snapshot: int | None) -> ClusterTrace:
        """Return that snapshot, or else the main trace, or until then the newest snapshot."""
        status = session.status
        snapshots = status.numbered_snapshots()
        main = [it for it in status.artifacts if not it.trigger]
        if snapshot is not None and snapshot not in snapshots:
            oldest, newest = min(snapshots, default=1), max(snapshots, default=0)
            if not 1 <= snapshot < oldest:
                raise PluginError(f"--snapshot: {session} has {newest}, counted from 1")
            older = [it for it in self._left_by(session.name) if it.session_uid == session.uid]
            why = f"{session} lists only {oldest} to {newest}"
            return self.with_id(self._numbered(older, snapshot, why).id)
        if not status.artifacts:
            raise PluginError(f"{session} has no trace. {output.headline(status)}")
        # One of several hosts can end long before the others.
        is_whole = main and (not status.hosts or status.phase.finished)
        if not snapshot and (is_whole or not snapshots):
            return self.with_files(session, main)
        return self.with_files(session, snapshots[snapshot or max(snapshots)])

    def with_files(self, session: Session, files: list[Artifact]) -> ClusterTrace:
        number = session.snapshot_number(files)
        arguments = [session.name, *(["--snapshot", str(number)] if number else [])]
        names = Names(session.name, _file_name(session.name, files, number), arguments)
        missing = {
            it.number: it.failure.message if it.failure else NO_FILE
            for it in session.status.hosts or ()
            if all(file.host != it.number for file in files)
        }
        for problem in session.status.nodes.problems:
            if problem.reason == "ClockUnknown" and not problem.node:
                output.say(f"warning: {problem}")
        return _warned(ClusterTrace(session, names, files, missing, self._directory))

    def _files_of(self, trace_id: str) -> Question:
        return Question(ask=Ask.FILES, trace=questions.checked_id(self.cluster, trace_id))

    def _left_by(self, name: str) -> list[StoredTrace]:
        """Return the stored traces of the newest session that had this name."""
        try:
            traces, _ = questions.stored_traces(self.cluster, name)
        except (questions.CannotAsk, SpecError):
            return []
        return [it for it in traces if it.session_uid == traces[-1].session_uid]

    def _numbered(self, traces: list[StoredTrace], snapshot: int, why: str) -> StoredTrace:
        if found := next((it for it in traces if it.snapshot == snapshot), None):
            return found
        listing = shlex.join(self.cluster.command("traces"))
        raise PluginError(
            f"--snapshot: {why}, and no stored trace is known as its snapshot {snapshot}; "
            f"choose one by its id, which `{listing}` lists"
        )

    def _directory(self) -> Path:
        """What is saved with --to is made beside it, because /tmp may be in memory."""
        parent = None
        if hasattr(self._args, "to"):
            to = self._args.to or Path()
            parent = to if to.is_dir() else to.parent
        try:
            made = tempfile.TemporaryDirectory(prefix=".fleettrace-", dir=parent)
        except OSError as error:
            raise PluginError(f"cannot write into {parent}: {error.strerror or error}") from None
        return Path(self._stack.enter_context(made))


@contextlib.contextmanager
def finding(args: argparse.Namespace) -> Iterator[Finder]:
    """`args` has the flags that choose a cluster."""
    with contextlib.ExitStack() as stack:
        yield Finder(args, stack)


def _file_name(session: str, files: list[Artifact], number: int | None) -> str:
    snapshot = f"-{files[0].url.split('/')[-2]}" if files[0].trigger else ""
    if files[0].trigger == HANDOVER:  # It was stored as its host's main trace.
        snapshot = f"-{number:02}-handover"
    return Path(f"{session[:150]}{snapshot}").name


def _warned(trace: ClusterTrace) -> ClusterTrace:
    for number, why in trace.missing.items():
        output.say(f"warning: the nodes of host {number} are missing: {why}")
    return trace
