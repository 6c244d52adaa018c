"""The plugin's commands and flags."""

import argparse
import sys
from pathlib import Path
from typing import NoReturn

from fleettrace import __version__

COMMANDS = {
    "record": "record a trace, and download it",
    "attach": "follow a session, and download its trace",
    "stop": "finish a session now, and keep its trace",
    "snapshot": "have a Ring store what it holds, and download that",
    "status": "show a session's nodes: bytes, loss and clock error",
    "get": "download a trace, and verify it",
    "open": "show a trace in the Perfetto UI",
    "doctor": "check the installation, and say how to mend it",
}
FOR_KUBECTL = {
    "--context": "the kubeconfig's context to use",
    "--kubeconfig": "the kubeconfig file to use",
    "--cluster": "the kubeconfig's cluster to use",
    "--user": "the kubeconfig's user to use",
    "--as": "a user to impersonate",
}

_EXAMPLES = """examples:
  kubectl fleettrace record -d 10s                          # every node
  kubectl fleettrace record deploy/checkout -p scheduling   # who ran beside these pods
  kubectl fleettrace record -l app=db --trigger oom --detach --name db
  kubectl fleettrace open db
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        sys.exit(f"error: {message}\nSee '{self.prog} --help' for usage.")


def parsers() -> dict[str, argparse.ArgumentParser]:
    """By command. The whole is under the empty name."""
    whole = _Parser(
        prog="kubectl fleettrace",
        description="One Perfetto trace of many nodes, on one clock.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    whole.add_argument("--version", action="version", version=f"fleettrace {__version__}")
    _add_kubectl(whole, None)
    commands = whole.add_subparsers(dest="command", metavar="COMMAND", required=True)
    found: dict[str, argparse.ArgumentParser] = {"": whole}
    for name, summary in COMMANDS.items():
        flags = found[name] = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
        )
        if name == "record":
            _add_record(flags)
        elif name != "doctor":
            what = "the session, or a trace file" if name == "open" else "the session"
            flags.add_argument("session", metavar="NAME", help=what)
        _add_shared(name, flags)
        _add_kubectl(flags, argparse.SUPPRESS)
    return found


def for_kubectl(args: argparse.Namespace) -> list[str]:
    given = {flag: getattr(args, flag.lstrip("-")) for flag in FOR_KUBECTL}
    return [f"{flag}={value}" for flag, value in given.items() if value is not None]


def _add_kubectl(flags: argparse.ArgumentParser, default: str | None) -> None:
    group = flags.add_argument_group("as in kubectl")
    group.add_argument("-n", "--namespace", default=default, help="the session's namespace")
    for flag, summary in FOR_KUBECTL.items():
        group.add_argument(flag, default=default, help=summary)


def _add_record(flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument
    add("target", metavar="TARGET", nargs="?", help="deploy/, sts/, ds/, job/, pod/ or node/NAME")
    add("--node", metavar="NAME,...", action="append", default=[], help="record these nodes")
    add("--node-selector", metavar="LABELS", help="record the nodes with these labels")
    add("-l", "--selector", metavar="LABELS", help="record the pods with these labels")
    presets = "system, processes (the default two), scheduling, network, disk, apps"
    add("-p", "--preset", metavar="NAME,...", action="append", default=[], help=presets)
    add("-d", "--duration", help="such as 10s or 1m30s (default: 30s)")
    add("-f", "--filename", metavar="FILE", help="a TraceSession or a text TraceConfig, or -")
    add("--ring", action="store_true", help="keep only the newest data, for `snapshot`")
    kinds = "snapshot a ring on oom, crash, event=REASON or app=NAME; repeat for more"
    add("--trigger", metavar="KIND", action="append", default=[], help=kinds)
    add("--buffer-size", metavar="SIZE", help="such as 256Mi (default: 64Mi)")
    add("--store", help="one of the chart's stores (default: default)")
    add("--name", help="the session's name (default: trace-XXXXX)")


def _add_shared(name: str, flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument
    if name in ("record", "snapshot"):
        add("--detach", action="store_true", help="return at once")
    if name in ("record", "attach", "snapshot", "get"):
        add("--to", metavar="PATH", type=Path, help="the file or directory to download to")
    if name in ("get", "open"):
        add("--snapshot", metavar="NUMBER", type=int, help="this snapshot, as `status` counts them")
    if name == "get":
        add("--all", action="store_true", help="the trace and every snapshot")
    if name in ("record", "stop", "snapshot"):
        choices = ("none", "client", "server")
        add("--dry-run", nargs="?", const="client", default="none", choices=choices)
    if name == "open":
        add("--ui", metavar="DIR", type=Path, help="a build of the Perfetto UI, to serve too")
        add("--public-ui", action="store_true", help="use ui.perfetto.dev though a UI is installed")
        add("--port", type=int, help="the port on loopback")
        add("--no-browser", action="store_true", help="only print the address")
    else:
        add("-o", "--output", choices=("json", "yaml"), help="print the result in this form")
