"""Prints a Summary or a Comparison in the chosen format."""

import argparse
import os
import shlex
import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

from fleettrace.report import Progress
from fleettrace.summary import Summary
from fleettrace_cli import excerpts
from fleettrace_cli.analyze import comparison, comparison_text, files, layout, requests_text, text
from fleettrace_cli.errors import CommandError
from fleettrace_cli.output import emit

_FILES = {"html": ("page", "findings.html"), "pprof": ("profile", "cpu.pprof")}


def check_flags(args: argparse.Namespace) -> None:
    """Refuse the flags of `analyze` that do not go together."""
    form, file = args.output, _FILES.get(args.output)
    if args.compare is not None and (file or args.request):
        raise CommandError(
            "--compare: a comparison has no page, profile or request; use text, -o json or -o yaml"
        )
    if form == "pprof" and (args.request or args.fail_on or excerpts.is_wanted(args)):
        raise CommandError(
            "-o pprof: it has the samples of the whole trace, and takes no --request, --fail-on, "
            "--node, --pod, --start or --end"
        )
    if file and sys.stdout.isatty():
        raise CommandError(f"-o {form}: send the {file[0]} to a file, by adding `> {file[1]}`")


def print_result(
    args: argparse.Namespace,
    summary: Summary,
    open_command: list[str],
    earlier: Summary | None,
    names: tuple[object, object],
) -> None:
    """Print what the flags of `analyze` ask for. `earlier` is the summary of --compare."""
    if earlier:
        print_comparison(earlier, summary, names, args.output)
    else:
        print_summary(summary, args.output, [*open_command, *excerpts.as_flags(args)], args.request)


def say_what_it_was_cut_for(file: Path, own: Summary) -> None:
    """A few seconds that are analysed alone can lack the finding that the whole trace has there."""
    excerpt, whole = excerpts.carried_by(file) or (None, None)
    if not (excerpt and whole):
        return
    found = {(it.kind, it.namespace, it.workload or it.node) for it in own.findings}
    for number, it in enumerate(whole.findings, 1):
        is_new = (it.kind, it.namespace, it.workload or it.node) not in found
        if is_new and excerpts.has_worst(excerpt, it):
            say(f"The whole trace has its finding {number} in this excerpt: {it.message}")


def print_summary(
    summary: Summary, form: str | None, open_command: list[str], request: str | None = None
) -> None:
    """With `request`, a trace id, text has only its requests, and other forms the longest."""
    chosen = files.request_in(summary, request) if request else None
    if form == "html":
        from fleettrace_cli.page import render  # Its libraries would slow every other command.

        shown = summary.model_copy(update={"requests": [chosen]}) if chosen else summary
        sys.stdout.buffer.write(render(shown, open_command).encode())
    elif form:
        emit((chosen or summary).to_json(), form)
    elif chosen:
        to_see = f"To see it: {shlex.join([*open_command, '--request', chosen.trace_id])}"
        for it in filter(lambda it: it.trace_id == request, summary.requests):
            print_lines([*requests_text.explanation(it), ""], sys.stdout)
        print_lines([*text.limitations(summary), to_see], sys.stdout)
    else:
        at = open_command.index("open")
        command = shlex.join([*open_command[:at], "analyze", *open_command[at + 1 :]])
        print_lines(text.whole(summary, command), sys.stdout)


def print_comparison(
    before: Summary,
    after: Summary,
    names: tuple[object, object],
    form: str | None,
    stream: TextIO | None = None,
) -> None:
    compared = comparison.compare(before, after)
    if form:
        emit(compared.to_json(), form)
    else:
        print_lines(comparison_text.lines(compared, *map(str, names)), stream or sys.stdout)


def print_after_run(result: Progress) -> None:
    """Print the findings of a session of `fleettrace run`, whose store is a local directory."""
    analysis, trace = result.analysis, result.artifacts[0].url.removeprefix("file://")
    command = shlex.join(["fleettrace", "analyze", trace])
    why = analysis.message if analysis else "no summary"
    if analysis and analysis.summary_url:
        try:
            summary = files.summary_of(Path(analysis.summary_url.removeprefix("file://")))
        except CommandError as error:
            why = str(error)
        else:
            print_lines(text.after_recording(summary, command), sys.stdout)
            return
    print_lines([f"Findings: {why}", f"To try again: {command}"], sys.stderr)


def say(line: str) -> None:
    print_lines([line], sys.stderr)


def print_lines(lines: Iterable[str], stream: TextIO) -> None:
    """Print each line as one printable line. On a terminal, wrap the indented paragraphs."""
    width = os.get_terminal_size(stream.fileno()).columns if stream.isatty() else 0
    for line in lines:
        shown = "".join(it if it.isprintable() else "?" for it in line)
        if width >= 40 and shown.startswith(" "):
            shown = textwrap.fill(
                shown,
                width,
                subsequent_indent=layout.INDENT,
                break_long_words=False,
                break_on_hyphens=False,
            )
        print(shown, file=stream)
    stream.flush()
