"""The `fleettrace` entry point. It imports only the chosen command, to keep each daemon small."""

import argparse
import importlib
import sys

from fleettrace import __version__

_COMMANDS = {
    "run": (".run", "record a TraceSession on this machine, without Kubernetes"),
    "analyze": (".analyze", "say what was slow in a trace, and what to change"),
    "query": (".query", "run SQL over a trace's tables"),
    "open": (".open", "show a trace in the Perfetto UI, at its first finding"),
    "excerpt": (".excerpt", "save a trace, or a part of it, with its findings inside"),
    "tables": (".tables", "save a trace's tables as Parquet files"),
    "validate": (".validate", "check a TraceSession and print its TraceConfig"),
    "traced": ("fleettrace_host.traced", "run a tracing service that replaces Perfetto's traced"),
    "relay": ("fleettrace_relay.main", "forward this machine's trace data to sessions' hosts"),
    "probes": ("fleettrace_probes.main", "offer this machine's kernel, process and container data"),
    "otlp": ("fleettrace_otlp.main", "receive OpenTelemetry spans for sessions"),
    "profiler": ("fleettrace_profiler.main", "offer this machine's CPU profiles"),
    "gateway": ("fleettrace_relay.gateway.main", "let relays outside the cluster join sessions"),
    "operator": ("fleettrace_operator.main", "run the Kubernetes operator"),
    "host": ("fleettrace_host.recorder.main", "record one planned session (what a host pod runs)"),
    "answer": ("fleettrace_cli.stored.pod", "answer one question in a pod, for the operator"),
}
"""Each command's module and summary. A module that starts with a dot is in commands/."""


def main() -> int:
    listing = "\n".join(f"  {name:10}{summary}" for name, (_, summary) in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="fleettrace",
        usage="%(prog)s [--version] COMMAND ...",
        description="Record many nodes into one Perfetto trace, with their clocks aligned."
        f"\n\ncommands:\n{listing}",
        epilog="`fleettrace COMMAND --help` describes each command.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"fleettrace {__version__}")
    parser.add_argument("command", metavar="COMMAND", choices=_COMMANDS, help=argparse.SUPPRESS)
    command = parser.parse_args(sys.argv[1:2] or ["--help"]).command
    module = importlib.import_module(_COMMANDS[command][0], "fleettrace_cli.commands")
    exit_code: int = module.main(sys.argv[2:])
    return exit_code
