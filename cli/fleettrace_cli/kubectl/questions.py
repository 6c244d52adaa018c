"""Asks the cluster about stored traces, with the user's own rights, and shows its progress."""

import contextlib
import secrets
import shlex
import time
from collections.abc import Iterator
from http import HTTPStatus

from fleettrace.api import questions
from fleettrace.api.base import API_VERSION
from fleettrace.api.questions import Answer, Ask, Deletion, Question, State, StoredTrace
from fleettrace.api.status import Download
from fleettrace_cli.kubectl import progress_bar
from fleettrace_cli.kubectl.cluster import Cluster, PluginError, retried
from fleettrace_cli.kubectl.files import Files

_FIRST_PERIOD, _PERIOD = 0.05, 0.5
_OPERATOR_TIMEOUT = 30.0


class CannotAsk(PluginError):
    """The cluster takes no questions, or none from this user."""


class Unanswered(PluginError):
    def __init__(self, answer: Answer) -> None:
        super().__init__(answer.message or "the operator gave no reason")
        self.answer = answer


class Answered(Files):
    def __init__(self, cluster: Cluster, answer: Answer) -> None:
        super().__init__(cluster)
        self.answer = answer

    def _granted(self) -> Download:
        assert self.answer.download
        return self.answer.download


@contextlib.contextmanager
def asked(cluster: Cluster, question: Question) -> Iterator[Answered]:
    """Its files can be downloaded within this. Raises CannotAsk, Unanswered or PluginError."""
    with _carried_out(cluster, question) as answer:
        yield Answered(cluster, answer)


def stored_traces(cluster: Cluster, session: str | None) -> tuple[list[StoredTrace], list[str]]:
    """Return the namespace's traces with the oldest first, and what could not be searched."""
    traces: list[StoredTrace] = []
    warnings: list[str] = []
    question = Question.parse({"ask": Ask.LIST, "session": session})
    while True:
        with _carried_out(cluster, question) as page:
            traces += page.traces or ()
            warnings += page.warnings or ()
        if not page.next:
            return traces, list(dict.fromkeys(warnings))
        question.after = page.next


def delete(cluster: Cluster, trace_id: str, *, dry_run: bool = False) -> StoredTrace:
    """A dry run only finds the trace."""
    spec = Question(ask=Ask.FILES, trace=trace_id) if dry_run else Deletion(trace=trace_id)
    with _carried_out(cluster, spec) as outcome:
        assert outcome.trace
        return outcome.trace


def checked_id(cluster: Cluster, text: str) -> str:
    if not questions.is_trace_id(text):
        listing = shlex.join(cluster.command("traces"))
        raise PluginError(f"{text!r} is not a trace's id; `{listing}` lists them")
    return text


def is_served(cluster: Cluster, kind: str) -> bool:
    served = cluster.get_if_visible(f"/apis/{API_VERSION}").get("resources", ())
    return any(it["kind"] == kind for it in served)


@contextlib.contextmanager
def _carried_out(cluster: Cluster, spec: Question | Deletion) -> Iterator[Answer]:
    """The resource is deleted afterwards, which also stops work that nobody waits for any more."""
    kind = questions.QUESTION if isinstance(spec, Question) else questions.DELETION
    if not is_served(cluster, kind):
        cure = "install or upgrade fleettrace with `kubectl fleettrace install`"
        raise CannotAsk(f"the cluster has no CRD for a {kind}; {cure}")
    # The name is a secret, so that one viewer cannot delete the question of another.
    name, path = f"ask-{secrets.token_hex(12)}", cluster.collection(f"{kind.lower()}s")
    body = {"apiVersion": API_VERSION, "kind": kind, "metadata": {"name": name}}
    try:
        cluster.request("POST", path, body | {"spec": spec.to_json()})
    except PluginError as error:
        if error.code != HTTPStatus.FORBIDDEN:
            raise
        role = "viewer" if kind == questions.QUESTION else "author"
        raise CannotAsk(f"{error}; the chart's {role} role allows it", error.code) from None
    try:
        answer = _wait(cluster, f"{path}/{name}")
        if answer.phase is State.FAILED:
            raise Unanswered(answer)
        yield answer
    finally:
        with contextlib.suppress(PluginError):  # The operator deletes it later.
            cluster.request("DELETE", f"{path}/{name}")


def _wait(cluster: Cluster, path: str) -> Answer:
    began, period = time.monotonic(), _FIRST_PERIOD
    with progress_bar.shown("In the cluster") as show:
        while True:
            answer = Answer.model_validate(retried(lambda: cluster.get(path)).get("status", {}))
            if answer.phase.finished:
                return answer
            if time.monotonic() > began + _OPERATOR_TIMEOUT + (answer.timeout_seconds or 0):
                raise CannotAsk("no operator is working on it; see `kubectl fleettrace doctor`")
            share = None if answer.percent is None else answer.percent / 100
            show(answer.message or "waiting for the operator", share)
            time.sleep(period)
            period = min(period * 1.3, _PERIOD)
