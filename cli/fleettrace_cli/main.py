"""Choosing the command. Its module is imported only then, so a daemon loads no other's code."""

import argparse
import importlib
import sys

from fleettrace import __version__

_COMMANDS = {
    "run": ("fleettrace_cli.run", "record a TraceSession on this machine, without Kubernetes"),
    "validate": ("fleettrace_cli.validate", "check a TraceSession and print its TraceConfig"),
    "traced": ("fleettrace_host.main", "run the tracing service"),
    "relay": ("fleettrace_relay.main", "relay this machine's producers to hosts"),
    "probes": ("fleettrace_probes.main", "offer this machine's data sources"),
    "gateway": ("fleettrace_relay.gateway", "let relays outside the cluster join sessions"),
    "operator": ("fleettrace_operator.main", "run the Kubernetes operator"),
    "host": ("fleettrace_host.job.main", "record one planned session (what a host pod runs)"),
}


def main() -> int:
    listing = "\n".join(f"  {name:10}{summary}" for name, (_, summary) in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="fleettrace",
        usage="%(prog)s [--version] COMMAND ...",
        description=f"One Perfetto trace of many nodes, on one clock.\n\ncommands:\n{listing}",
        epilog="`fleettrace COMMAND --help` tells more.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"fleettrace {__version__}")
    parser.add_argument("command", metavar="COMMAND", choices=_COMMANDS, help=argparse.SUPPRESS)
    command = parser.parse_args(sys.argv[1:2] or ["--help"]).command
    exit_code: int = importlib.import_module(_COMMANDS[command][0]).main(sys.argv[2:])
    return exit_code
