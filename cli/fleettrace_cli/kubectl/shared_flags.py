"""The arguments that several of the plugin's commands have."""

import argparse
from pathlib import Path


def add_session(flags: argparse.ArgumentParser, *, or_file: bool = False) -> None:
    what = "the TraceSession's name, or an id that `traces` lists" + (
        ", or a trace file" if or_file else ""
    )
    flags.add_argument("session", metavar="NAME", help=what)
    flags.set_defaults(takes_files=or_file)  # Shell completion reads this.


def add_detach(flags: argparse.ArgumentParser) -> None:
    summary = "return at once, without waiting or downloading"
    flags.add_argument("--detach", action="store_true", help=summary)


def add_to(flags: argparse.ArgumentParser) -> None:
    summary = "the file or directory to download to"
    flags.add_argument("--to", metavar="PATH", type=Path, help=summary)


def add_snapshot(flags: argparse.ArgumentParser) -> None:
    summary = "use the snapshot with this number, as `status` lists it"
    flags.add_argument("--snapshot", metavar="NUMBER", type=int, help=summary)


def add_dry_run(flags: argparse.ArgumentParser) -> None:
    flags.add_argument(
        "--dry-run",
        nargs="?",
        const="client",
        default="none",
        choices=("none", "client", "server"),
        help="change nothing; with `server`, have the API server check the request",
    )


def add_output(flags: argparse.ArgumentParser) -> None:
    summary = "print the result in this format"
    flags.add_argument("-o", "--output", choices=("json", "yaml"), help=summary)
