"""The flags that `open` has in both programs."""

import argparse
from pathlib import Path

from fleettrace_cli import flag_values
from fleettrace_cli.analyze.flags import add_excerpt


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
