"""A trace that the cluster stores, and who answers a question about it.

Where the compiled analysis is installed, the trace is downloaded and the work is done here.
Otherwise the cluster does it.
"""

import argparse
import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from fleettrace import __version__
from fleettrace.api import questions as models
from fleettrace.api.questions import Ask, Question
from fleettrace.api.status import Artifact
from fleettrace.summary import Summary
from fleettrace_analysis import progress as estimate
from fleettrace_cli import compiled, excerpts, output
from fleettrace_cli.analyze import files
from fleettrace_cli.kubectl import download, progress, progress_bar, questions
from fleettrace_cli.kubectl.cluster import PluginError
from fleettrace_cli.kubectl.files import Files
from fleettrace_cli.kubectl.sessions import Session
from fleettrace_cli.query import cache
from fleettrace_cli.stored import answers
from fleettrace_cli.stored.trace import Trace

_WORK = {
    Ask.SUMMARY: "analyse the trace",
    Ask.EXCERPT: "cut or join the trace",
    Ask.PROFILE: "read the trace's samples",
    Ask.TABLES: "make the trace's tables",
}


class Names(NamedTuple):
    session: str
    file: str
    """The start of the names of its files on this machine."""
    arguments: list[str]
    """What names it in a command."""


class ClusterTrace(Trace):
    def __init__(
        self,
        origin: Files,
        names: Names,
        its_files: list[Artifact],
        missing: dict[int, str],
        scratch: Callable[[], Path],
    ) -> None:
        super().__init__(its_files, missing, scratch)
        self.origin = origin
        self.names = names
        self.id = models.trace_id(names.session, its_files)

    def command(self, name: str) -> list[str]:
        """Return the words of one of the plugin's commands for this trace."""
        subject, *flags = self.names.arguments
        return [*self.origin.cluster.command(name, subject), *flags]

    def file_name(self, file: Artifact) -> str:
        return f"{self.names.file}{f'-host-{file.host:02}' if file.host else ''}.pftrace"

    def beside(self, file: Artifact, name: str) -> bytes | None:
        return self.origin.beside(file, name, files.LARGEST_JSON + 1)

    def download(self, file: Artifact) -> Path:
        return download.save(self.origin, file, self.directory, self.file_name(file))

    def summary(self, request: str | None = None) -> Summary:
        self.wait_for_analysis()
        is_stored, stored = self.has_stored(request), self.stored_summary()
        if stored and is_stored:
            return self._renewed(stored, request) if answers.is_older(stored) else stored
        if not compiled.why_missing():
            lacks = "No stored summary has all of it" if stored else "No summary is stored"
            output.say(f"{lacks}, so the trace is downloaded and analysed here.")
            with _working_here():
                return answers.analyzed(self, request, renew=False)
        try:
            return self._summary_in(self.answer(Ask.SUMMARY, request=request))
        except questions.CannotAsk as error:
            if not stored or (request and all(it.trace_id != request for it in stored.requests)):
                raise
            output.say(f"warning: this lacks what only another host's trace has, since {error}")
            return stored

    def summary_of_part(self, part: argparse.Namespace | None, request: str | None) -> Summary:
        """`part` has --node, --pod, --start and --end. Without any, it is the whole trace."""
        if not (part and excerpts.is_wanted(part)):
            return self.summary(request)
        return self._summary_in(
            self.answer(Ask.SUMMARY, request=request, **answers.fields_of(part))
        )

    def excerpt(self, part: argparse.Namespace | None = None) -> Path:
        """Without a part, the hosts' files are only joined."""
        (made,) = self.answer(Ask.EXCERPT, **(answers.fields_of(part) if part else {})).iterdir()
        return made.rename(made.with_name(f"{self.names.file}-excerpt.pftrace"))

    def tables(self) -> Path:
        """Return the folder of its tables, which are fetched only once."""
        key = tables_key(self.id, self.size)
        return cache.tables_of(key, functools.partial(self._fill, Ask.TABLES, {}))

    def answer(self, ask: Ask, **fields: object) -> Path:
        """Return the directory that has the answer's files."""
        self._fill(ask, fields, directory := Path(tempfile.mkdtemp(dir=self.directory)))
        return directory

    def _fill(self, ask: Ask, fields: dict[str, object], directory: Path) -> None:
        self.wait_for_analysis()
        question = Question.parse({"ask": ask, "trace": self.id, **fields})
        if not (why := compiled.why_missing()):
            with _working_here():
                answers.write(self, question, directory)
            return
        try:
            self._ask(question, directory)
        except questions.CannotAsk as error:
            here = f"This installation cannot do it itself: {why}."
            raise questions.CannotAsk(f"the cluster cannot {_WORK[ask]}: {error}. {here}") from None

    def wait_for_analysis(self) -> None:
        """The host that has just stored the trace is about to store its summary."""
        if isinstance(session := self.origin, Session) and session.is_analyzing(self.files):
            progress.follow(session, "", lambda _: not session.is_analyzing(self.files))

    def _ask(self, question: Question, directory: Path) -> None:
        with questions.asked(self.origin.cluster, question) as answered:
            for file in answered.answer.artifacts or ():
                download.save(answered, file, directory, Path(file.url).name)

    def _renewed(self, stored: Summary, request: str | None) -> Summary:
        """The cluster does this for everyone, since it keeps the result and needs no download."""
        directory = Path(tempfile.mkdtemp(dir=self.directory))
        try:
            with contextlib.suppress(questions.CannotAsk):
                self._ask(Question(ask=Ask.SUMMARY, trace=self.id, request=request), directory)
                output.say("An earlier release made the stored summary, so this is a new one.")
                return self._summary_in(directory)
        except PluginError as error:
            output.say(
                f"warning: this summary is an earlier release's, and no new one came: {error}"
            )
        return stored

    def _summary_in(self, directory: Path) -> Summary:
        return files.summary_of(directory / "summary.json")


@contextlib.contextmanager
def _working_here() -> Iterator[None]:
    with progress_bar.shown("On this computer") as show, estimate.watched(show):
        yield


def tables_key(trace_id: str, size: int) -> str:
    """A snapshot can still gain the file of another host."""
    return f"{__version__} {trace_id} {size}"
