"""The plugin's commands and flags. This module imports little, so that --help is quick."""

import argparse
import contextlib
import re
import sys
from datetime import datetime
from pathlib import Path
from typing import NoReturn

from fleettrace import __version__

COMMANDS = {
    "record": "record a trace, and download it",
    "attach": "wait for an existing session to finish, and download its trace",
    "stop": "finish a session now, and keep its trace",
    "snapshot": "store what a Ring session holds now as a snapshot, and download it",
    "list": "list the sessions, each with its first finding",
    "status": "show a session's state and findings, and each node's bytes, loss and clock error",
    "analyze": "say what was slow in a trace, why, and what to change",
    "get": "download a trace, and verify its checksum",
    "open": "show a trace in the Perfetto UI, at its first finding",
    "install": "install fleettrace in the cluster, or upgrade it, and then check it",
    "doctor": "check the installation, and say how to fix any problem",
}
TAKE_FILES = ("open", "analyze")
FOR_KUBECTL = {
    "--context": "the kubeconfig's context to use",
    "--kubeconfig": "the kubeconfig file to use",
    "--cluster": "the kubeconfig's cluster to use",
    "--user": "the kubeconfig's user to use",
    "--as": "a user to impersonate",
    "--as-group": "a group to impersonate; repeat for more",
    "--as-uid": "a user id to impersonate",
    "--server": "the API server's address",
    "--token": "a bearer token to log in with",
    "--certificate-authority": "the file with the API server's CA certificate",
    "--client-certificate": "the file with a client certificate to log in with",
    "--client-key": "the file with the client certificate's key",
    "--tls-server-name": "the name that the API server's certificate must have",
    "--insecure-skip-tls-verify": "do not verify the API server's certificate",
}
FOR_HELM = {
    "--values": ("FILE", "a YAML file with values of the chart; - for standard input"),
    "--set": ("KEY=VALUE", "set a value of the chart"),
    "--set-string": ("KEY=VALUE", "set a value to a string"),
    "--set-json": ("KEY=JSON", "set a value to JSON"),
    "--set-file": ("KEY=FILE", "set a value to the text of a file"),
}

_IMAGE = re.compile(
    r"((?:[\w.-]+(?::\d+)?/)?[a-z0-9][a-z0-9._/-]*)(?::(\w[\w.-]{0,127}))?(@sha256:[0-9a-f]{64})?",
    re.ASCII,
)
_EXAMPLES = """examples:
  kubectl fleettrace install --image REGISTRY/fleettrace:TAG
  kubectl fleettrace record -d 10s                          # every node
  kubectl fleettrace record deploy/checkout -p scheduling   # CPU scheduling on these pods' nodes
  kubectl fleettrace record -l app=db --trigger oom --detach --name db
  kubectl fleettrace analyze db
  kubectl fleettrace open db
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        sys.exit(f"error: {message}\nSee '{self.prog} --help' for usage.")


def parsers() -> dict[str, argparse.ArgumentParser]:
    """Return the parser of each command. The top-level parser is under the empty name."""
    whole = _Parser(
        prog="kubectl fleettrace",
        description="Record many Kubernetes nodes into one Perfetto trace, with clocks aligned.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    whole.add_argument("--version", action="version", version=f"fleettrace {__version__}")
    add_kubectl(whole, None)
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
        elif name == "list":
            _add_list(flags)
        elif name == "install":
            _add_install(flags)
        elif name != "doctor":
            what = "the TraceSession's name" + (", or a trace file" if name in TAKE_FILES else "")
            flags.add_argument("session", metavar="NAME", help=what)
        _add_shared(name, flags)
        add_kubectl(flags, argparse.SUPPRESS, name)
    return found


def destination(flag: str) -> str:
    """Return the name under which argparse stores a long flag's value."""
    return flag[2:].replace("-", "_")


def for_kubectl(args: argparse.Namespace) -> list[str]:
    given = {flag: getattr(args, destination(flag)) for flag in FOR_KUBECTL}
    return [f"{flag}={value}" for flag, values in given.items() for value in values or ()]


def add_kubectl(flags: argparse.ArgumentParser, default: str | None, command: str = "") -> None:
    group = flags.add_argument_group("options that work as in kubectl")
    namespace = "the session's namespace"
    if command == "install":
        namespace = "the release's namespace (default: where it is installed, or fleettrace)"
    group.add_argument("-n", "--namespace", default=default, help=namespace)
    for flag, summary in FOR_KUBECTL.items():
        if flag == "--insecure-skip-tls-verify":
            group.add_argument(
                flag, action="append_const", const="true", default=default, help=summary
            )
        else:
            group.add_argument(
                flag, action="append", metavar="VALUE", default=default, help=summary
            )


def _add_record(flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument
    targets = (
        "what to record: node/NAME, or the nodes and apps of deploy/NAME, sts/NAME, ds/NAME or "
        "job/NAME; pod/NAME records that pod's node, and the apps of pods there that have the "
        "same labels (default: every node)"
    )
    add("target", metavar="TARGET", nargs="?", help=targets)
    add("--node", metavar="NAME,...", action="append", default=[], help="record these nodes")
    add("--node-selector", metavar="LABELS", help="record the nodes with these labels")
    add(
        "-l",
        "--selector",
        metavar="LABELS",
        help="record the nodes and apps of the pods with these labels",
    )
    presets = (
        "which data to record: system, processes, scheduling, network, disk, apps, requests or "
        "profile (default: system,processes, and scheduling if the chart allows it)"
    )
    add("-p", "--preset", metavar="NAME,...", action="append", default=[], help=presets)
    add(
        "-d",
        "--duration",
        help="how long to record, such as 10s or 1m30s (default: 30s; with --ring or --trigger, "
        "as long as the chart allows)",
    )
    add(
        "-f",
        "--filename",
        metavar="FILE",
        help="a TraceSession, or a Perfetto TraceConfig in text format; - for standard input",
    )
    add(
        "--ring",
        action="store_true",
        help="keep only the newest data, which the `snapshot` command stores on request",
    )
    kinds = (
        "store a snapshot when this happens: oom, crash, alert=NAME, event=REASON, app=NAME, or an "
        "OpenTelemetry span that is slow=DURATION or failed; implies --ring; repeat for more"
    )
    add("--trigger", metavar="KIND", action="append", default=[], help=kinds)
    hooks = "tell this one of the chart's webhooks of each snapshot; repeat for more"
    add("--notify", metavar="WEBHOOK", action="append", default=[], help=hooks)
    add(
        "--buffer-size",
        metavar="SIZE",
        help="the size of the buffer that a host's nodes share, such as 256Mi (default: 64Mi)",
    )
    hosts = "how many host pods share the nodes: a number, or Auto (default: 1)"
    add("--hosts", metavar="NUMBER", type=_host_count, help=hosts)
    add("--store", help="the store to upload to, from the chart's stores (default: default)")
    add("--name", help="the session's name (default: trace-XXXXX)")


def _host_count(text: str) -> int | str:
    return int(text) if text.isascii() and text.isdigit() else text.capitalize()


def _add_list(flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument
    add("-A", "--all-namespaces", action="store_true", help="list the sessions of every namespace")
    add("-l", "--selector", metavar="LABELS", help="list only the sessions with these labels")


def _add_install(flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument
    image = "the image that `make image` built; required unless this version is installed already"
    add("--image", metavar="REPOSITORY:TAG", type=_image, help=image)
    release = "the Helm release's name (default: the one that is installed, or fleettrace)"
    add("--release", metavar="NAME", help=release)
    timeout = "the longest to wait for the pods, before they are checked anyway (default: 5m)"
    add("--timeout", metavar="DURATION", type=_duration, default=300.0, help=timeout)
    add = flags.add_argument_group("options that work as in helm").add_argument
    for flag, (value, summary) in FOR_HELM.items():
        names = ["-f", flag] if flag == "--values" else [flag]
        add(*names, metavar=value, action="append", default=[], help=summary)
    add("--reset-values", action="store_true", help="forget the values of earlier installations")
    conflicts = "with Helm 4, overwrite the fields that something else has changed"
    add("--force-conflicts", action="store_true", help=conflicts)


def _image(text: str) -> tuple[str, str]:
    """Return the chart's image.repository and image.tag. With a digest, the tag has no effect."""
    if not (found := _IMAGE.fullmatch(text)):
        raise argparse.ArgumentTypeError(
            f"must be an image such as registry.example.com/fleettrace:{__version__}, not {text!r}"
        )
    return found[1], (found[2] or __version__) + (found[3] or "")


def _duration(text: str) -> float:
    from fleettrace.api import scalars  # It loads pydantic.

    try:
        return scalars.seconds("0s" if text == "0" else text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _add_analyze(flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument
    add(
        "--compare",
        metavar="OTHER",
        help="show what changed, by workload, from this earlier session or file to NAME",
    )
    add(
        "--compare-snapshot",
        metavar="NUMBER",
        type=int,
        help="compare with this snapshot of OTHER or, without --compare, of NAME",
    )
    add_analysis_output(flags)


def add_analysis_output(flags: argparse.ArgumentParser) -> None:
    request = "explain the request with this OpenTelemetry trace id"
    flags.add_argument("--request", metavar="TRACE_ID", type=_trace_id, help=request)
    flags.add_argument(
        "-o",
        "--output",
        choices=("json", "yaml", "html", "pprof"),
        help="instead of text, print summary.json, one self-contained page, or the CPU samples",
    )


def _trace_id(text: str) -> str:
    """Take an id as tracing tools show it, or a traceparent header."""
    found = re.fullmatch(
        r"(?:0x|00-)?([0-9a-f]{15,32})(?:-[0-9a-f]{16}-\w\w)?", text.strip().lower()
    )
    if not found:
        raise argparse.ArgumentTypeError(f"a trace id has 32 hexadecimal digits, unlike {text!r}")
    return found[1].zfill(32)


def _add_shared(name: str, flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument
    if name in ("record", "snapshot"):
        add("--detach", action="store_true", help="return at once, without waiting or downloading")
    if name in ("record", "attach", "snapshot", "get"):
        add("--to", metavar="PATH", type=Path, help="the file or directory to download to")
    if name in ("get", "open", "analyze"):
        add(
            "--snapshot",
            metavar="NUMBER",
            type=int,
            help="use the snapshot with this number, as `status` lists it",
        )
    if name == "get":
        add("--all", action="store_true", help="download the trace and every snapshot")
        _add_excerpt(flags)
    if name in ("record", "stop", "snapshot"):
        choices = ("none", "client", "server")
        add(
            "--dry-run",
            nargs="?",
            const="client",
            default="none",
            choices=choices,
            help="change nothing; with `server`, have the API server check the request",
        )
    if name == "open":
        add_open(flags)
    elif name == "analyze":
        _add_analyze(flags)
    else:
        add("-o", "--output", choices=("json", "yaml"), help="print the result in this format")


def add_open(flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument
    finding = "zoom to the finding with this number, as `analyze` lists it (default: 1)"
    choice = flags.add_mutually_exclusive_group()
    choice.add_argument("--finding", metavar="NUMBER", type=int, help=finding)
    request = "zoom to the request with this OpenTelemetry trace id"
    choice.add_argument("--request", metavar="TRACE_ID", type=_trace_id, help=request)
    add(
        "--ui",
        metavar="DIR",
        type=Path,
        help="serve the build of the Perfetto UI that is in this directory",
    )
    add("--public-ui", action="store_true", help="use ui.perfetto.dev even if a UI is installed")
    add("--port", type=int, help="the port on 127.0.0.1 to serve the trace on")
    add("--no-browser", action="store_true", help="print the URL without opening a browser")
    _add_excerpt(flags)


def _add_excerpt(flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument_group("options that keep only a part of the trace").add_argument
    for flag, summary in (
        ("--node", "keep these nodes"),
        ("--pod", "keep the nodes of these pods; a name may be NAMESPACE/NAME"),
    ):
        add(flag, metavar="NAME,...", type=_names, action="extend", default=[], help=summary)
    times = "a time into the trace, such as 1m30s, or a date and time, such as 2030-01-31T14:05:00Z"
    add("--start", metavar="TIME", type=_time, help=f"keep what happened from then on: {times}")
    add("--end", metavar="TIME", type=_time, help="keep what happened until then")


def _names(text: str) -> list[str]:
    names = [it.strip() for it in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty name")
    return names


def _time(text: str) -> float | datetime:
    with contextlib.suppress(argparse.ArgumentTypeError):
        return _duration(text)
    with contextlib.suppress(ValueError, OverflowError, OSError):
        if ":" in text:
            return datetime.fromisoformat(text).astimezone()
    raise argparse.ArgumentTypeError(
        f"must be a time such as 1m30s or 2030-01-31T14:05:00Z, not {text!r}"
    )
