"""Gets a trace file analysed where the compiled analysis is not installed.

If the cluster stores the same trace, it does the work. Otherwise fleettrace's image can.
"""

import argparse
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from fleettrace.api.questions import Answer
from fleettrace_cli import compiled, excerpts, output
from fleettrace_cli.analyze import files
from fleettrace_cli.errors import CommandError
from fleettrace_cli.kubectl import questions
from fleettrace_cli.kubectl.cluster import PluginError
from fleettrace_cli.kubectl.finder import Finder
from fleettrace_cli.kubectl.questions import Answered
from fleettrace_cli.kubectl.traces import ClusterTrace
from fleettrace_common import checksums


def needs_help(file: Path, request: str | None, part: argparse.Namespace | None) -> bool:
    """Whether this installation cannot open a file at its findings, this request or this part."""
    if not compiled.why_missing() or files.is_summary(file):
        return False
    excerpt, summary = excerpts.carried_by(file) or (None, None)
    if not (excerpt and summary):
        return True
    if part and excerpts.is_wanted(part) and not excerpts.is_cut_for(excerpt, part):
        return True
    return bool(request) and all(it.trace_id != request for it in summary.requests)


def flags_of(args: argparse.Namespace) -> list[str]:
    """Return the given flags that choose a part and a request."""
    return [*excerpts.as_flags(args), *[f"--request={args.request}"] * bool(args.request)]


def stored_copy(
    finder: Finder,
    file: Path,
    command: str,
    flags: Sequence[str],
    then: Sequence[str] = (),
    to: str | None = None,
) -> ClusterTrace:
    """Return the stored trace that a file is, or raise an error that says what to run instead.

    That is `fleettrace COMMAND FILE FLAGS > TO` in a container, and `then` a command of the plugin.
    """
    answer, (excerpt, _) = Answer(), excerpts.carried_by(file) or (None, None)
    try:
        if not (excerpt or _is_trace(file)):
            raise CommandError(f"{file} is neither a Perfetto trace nor a summary.json")
        trace = finder.with_id((excerpt and excerpt.source) or f"@{checksums.sha256(file)}")
    except OSError as error:
        raise CommandError(f"{file}: {error.strerror or error}") from None
    except PluginError as error:
        answer = error.answer if isinstance(error, questions.Unanswered) else answer
        why = f"the cluster was not searched for it: {error}"
        if answer.reason == "NotFound":
            why = f"the namespace {finder.cluster.namespace} has no copy of it; -n names another"
    else:
        if not (excerpt and command == "tables" and (excerpt.nodes or excerpt.limits_time)):
            what = "one host's part of" if trace.files[1:] else "a copy of"
            what = "made from" if excerpt else what
            output.say(f"{file} is {what} the stored trace {trace.id}, so the cluster answers.")
            return trace
        answer.image = trace.origin.answer.image if isinstance(trace.origin, Answered) else None
        why = f"`{shlex.join(trace.command('query'))}` asks the whole trace that it was cut from"
    image = answer.image or "IMAGE"
    user: list[str] = []
    if sys.platform != "win32":  # Only its owner can read a trace that was downloaded.
        user = [f"--user={os.getuid()}:{os.getgid()}"]
    real = file.resolve()
    place = ["--rm", "--network=none", *user, "-v", f"{real.parent}:/traces", "-w", "/traces"]
    lines = [
        f"this installation cannot analyse {file} itself: {compiled.why_missing()}.",
        f"{why[0].upper()}{why[1:].rstrip('.')}.",
        "fleettrace's image can do it on this machine"
        + (":" if answer.image else ". As IMAGE, name the one that you gave to `install`:"),
        f"  {_joined(['docker', 'run', *place, image, command, f'./{real.name}', *flags])}"
        + (f" > {_joined([to])}" if to else ""),
        *([f"  {_joined(['kubectl', 'fleettrace', *then])}"] if then else ()),
    ]
    raise CommandError("\n".join(lines))


def _is_trace(file: Path) -> bool:
    """It begins with a packet, or is compressed as a whole."""
    with file.open("rb") as content:
        return content.read(2).startswith((b"\n", b"\x1f\x8b"))


def _joined(words: list[str]) -> str:
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
