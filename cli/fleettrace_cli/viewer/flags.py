"""The flags that `open` has in both programs. The plugin's `get` has those of an excerpt too."""

import argparse
from pathlib import Path

from fleettrace_cli import flag_values


def add_open(flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument
    finding = "zoom to the finding with this number, as `analyze` lists it (default: 1)"
    choice = flags.add_mutually_exclusive_group()
    choice.add_argument("--finding", metavar="NUMBER", type=int, help=finding)
    request = "zoom to the request with this OpenTelemetry trace id"
    choice.add_argument("--request", metavar="TRACE_ID", type=flag_values.trace_id, help=request)
    add(
        "--ui",
        metavar="PATH",
        type=Path,
        help="serve the build of the Perfetto UI that is in this directory, zip file or wheel",
    )
    add("--public-ui", action="store_true", help="use ui.perfetto.dev even if a UI is installed")
    add("--port", type=int, default=0, help="the port on 127.0.0.1 to serve the trace on")
    add("--no-browser", action="store_true", help="print the URL without opening a browser")
    shown = "print the URL, the file and what is shown in this format, before serving"
    add("-o", "--output", choices=("json", "yaml"), help=shown)
    add_excerpt(flags)


def add_excerpt(flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument_group("options that keep only a part of the trace").add_argument
    for flag, summary in (
        ("--node", "keep these nodes"),
        ("--pod", "keep the nodes of these pods; a name may be NAMESPACE/NAME"),
    ):
        add(
            flag,
            metavar="NAME,...",
            type=flag_values.names,
            action="extend",
            default=[],
            help=summary,
        )
    times = "a time into the trace, such as 1m30s, or a date and time, such as 2030-01-31T14:05:00Z"
    add(
        "--start",
        metavar="TIME",
        type=flag_values.time,
        help=f"keep what happened from then on: {times}",
    )
    add("--end", metavar="TIME", type=flag_values.time, help="keep what happened until then")
