"""Gets the summary, the profile or the tables of what a command names: a stored trace or a file."""

import argparse
from pathlib import Path

from fleettrace.api.questions import Ask
from fleettrace.summary import Summary
from fleettrace_cli import compiled, excerpts, output
from fleettrace_cli.analyze import files
from fleettrace_cli.analyze.output import say_what_it_was_cut_for
from fleettrace_cli.errors import CommandError
from fleettrace_cli.kubectl import local_files
from fleettrace_cli.kubectl.finder import Finder
from fleettrace_cli.query import cache, local


def to_show(find: Finder, args: argparse.Namespace) -> tuple[Summary, list[str]]:
    """Return what the flags of `analyze` ask for, and the command that opens its trace."""
    if args.stored and excerpts.is_wanted(args):
        raise CommandError("--stored: only the summary of the whole trace is stored")
    if not isinstance(found := find.file_or_trace(args.session, args.snapshot), Path):
        if not args.stored:
            return found.summary_of_part(args, args.request), found.command("open")
        if not (stored := found.stored_summary()):
            raise CommandError(f"--stored: no summary of {found.id} is stored")
        return stored, found.command("open")
    flags, saved = local_files.flags_of(args), None
    if args.compare is None:
        flags += [f"--output={args.output}"] * bool(args.output)
        flags += [f"--fail-on={it}" for it in args.fail_on]
        saved = "findings.html" if args.output == "html" else None
    else:  # The comparison can then take the saved summary.
        flags, saved = [*flags, "--output=json"], f"{found.stem}-summary.json"
    try:
        shown = _of_file(find, found, args, flags, saved)
    except CommandError:
        is_judged = args.fail_on or args.compare is not None or excerpts.is_wanted(args)
        if is_judged or not compiled.why_missing() or not (whole := _carried(found, args.request)):
            raise
        output.say(f"{found} cannot be analysed here, so these are the whole trace's findings.")
        shown = whole
    return shown, ["kubectl", *files.open_command(found), *find.given_flags]


def summary(find: Finder, name: str, snapshot: int | None) -> Summary:
    if not isinstance(found := find.file_or_trace(name, snapshot), Path):
        return found.summary()
    return _of_file(find, found, None, ["--output=json"], f"{found.stem}-summary.json")


def _of_file(
    find: Finder, file: Path, args: argparse.Namespace | None, flags: list[str], saved: str | None
) -> Summary:
    """`flags` and `saved` are for the command that an error suggests."""
    request = args.request if args else None
    if not compiled.why_missing() or files.is_summary(file):
        found = files.summary_of(file, request, args)
    else:
        trace = local_files.stored_copy(find, file, "analyze", flags, to=saved)
        carried = excerpts.carried_by(file)
        found = trace.summary_of_part(
            excerpts.within(carried[0], args) if carried else args, request
        )
    say_what_it_was_cut_for(file, found)
    return found


def _carried(file: Path, request: str | None) -> Summary | None:
    """Return the whole trace's summary, if the file is an excerpt and that has the request."""
    _, whole = excerpts.carried_by(file) or (None, None)
    return None if local_files.needs_help(file, request, None) else whole


def profile(find: Finder, args: argparse.Namespace) -> bytes:
    if isinstance(found := find.file_or_trace(args.session, args.snapshot), Path):
        if not compiled.why_missing() or files.is_summary(found):
            return files.pprof_of(found)
        found = local_files.stored_copy(find, found, "analyze", ["--output=pprof"], to="cpu.pprof")
    (made,) = found.answer(Ask.PROFILE).iterdir()
    return made.read_bytes()


def tables(find: Finder, name: str, snapshot: int | None, sql: str | None = None) -> Path:
    """Return the folder that has the tables. An error's advice ends with running `sql`."""
    if isinstance(found := find.file_or_trace(name, snapshot), Path):
        if not compiled.why_missing() or cache.has_tables(found) or files.is_summary(found):
            return local.tables_of_file(found)
        folder = found.resolve().with_name(f"{found.stem}-tables")
        then = ["query", str(folder), *filter(None, [sql])]
        found = local_files.stored_copy(find, found, "tables", [f"--to={folder.name}"], then)
    return found.tables()
