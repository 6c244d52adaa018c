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
from fleettrace_cli.query import local


def to_show(find: Finder, args: argparse.Namespace) -> tuple[Summary, list[str]]:
    """Return what the flags of `analyze` ask for, and the command that opens its trace."""
    if args.stored and excerpts.is_wanted(args):
        raise CommandError("--stored: only the summary of the whole trace is stored")
    if isinstance(found := find.file_or_trace(args.session, args.snapshot), Path):
        if not local_files.needs_help(found, args.request, args):
            return of_file(found, args.request, args), ["kubectl", *files.open_command(found)]
        flags = local_files.flags_of(args)
        if args.compare is None:
            flags += [f"--output={args.output}"] * bool(args.output)
            flags += [f"--fail-on={it}" for it in args.fail_on]
            saved = "findings.html" if args.output == "html" else None
        else:  # The comparison can then take the saved summary.
            flags, saved = [*flags, "--output=json"], f"{found.stem}-summary.json"
        found = local_files.stored_copy(find, found, "analyze", flags, to=saved)
    if not args.stored:
        return found.summary_of_part(args, args.request), found.command("open")
    if not (stored := found.stored_summary()):
        raise CommandError(f"--stored: no summary of {found.id} is stored")
    return stored, found.command("open")


def summary(find: Finder, name: str, snapshot: int | None) -> Summary:
    if isinstance(found := find.file_or_trace(name, snapshot), Path):
        if not local_files.needs_help(found, None, None):
            return of_file(found)
        saved = f"{found.stem}-summary.json"
        found = local_files.stored_copy(find, found, "analyze", ["--output=json"], to=saved)
    return found.summary()


def profile(find: Finder, args: argparse.Namespace) -> bytes:
    if isinstance(found := find.file_or_trace(args.session, args.snapshot), Path):
        if not compiled.why_missing() or files.is_summary(found):
            return files.pprof_of(found)
        found = local_files.stored_copy(find, found, "analyze", ["--output=pprof"], to="cpu.pprof")
    (made,) = found.answer(Ask.PROFILE).iterdir()
    return made.read_bytes()


def of_file(
    file: Path, request: str | None = None, part: argparse.Namespace | None = None
) -> Summary:
    """Without the compiled analysis, an excerpt still has the summary of the whole trace."""
    if compiled.why_missing() and (carried := excerpts.carried_by(file)) and carried[1]:
        output.say(f"{file} is an excerpt, and these are the findings of the whole trace.")
        return carried[1]
    say_what_it_was_cut_for(file, found := files.summary_of(file, request, part))
    return found


def tables(find: Finder, name: str, snapshot: int | None, sql: str | None = None) -> Path:
    """Return the folder that has the tables. An error's advice ends with running `sql`."""
    if isinstance(found := find.file_or_trace(name, snapshot), Path):
        if not compiled.why_missing() or local.has_tables(found) or files.is_summary(found):
            return local.tables_of_file(found)
        folder = found.resolve().with_name(f"{found.stem}-tables")
        then = ["query", str(folder), *filter(None, [sql])]
        found = local_files.stored_copy(find, found, "tables", [f"--to={folder.name}"], then)
    return found.tables()
