"""Builds the plugin's parser from its commands. This imports little, so that --help is quick."""

import argparse
import importlib
import re
import sys
from collections.abc import Container
from typing import NoReturn

from fleettrace import __version__
from fleettrace_cli.kubectl import cluster_flags, commands

_EXAMPLES = """examples:
  kubectl fleettrace install --image REGISTRY/fleettrace:TAG
  kubectl fleettrace record -d 10s                          # every node
  kubectl fleettrace record deploy/checkout -p scheduling   # CPU scheduling on these pods' nodes
  kubectl fleettrace record -l app=db --trigger oom --detach --name db
  kubectl fleettrace analyze db
  kubectl fleettrace open db
  kubectl fleettrace query db "SELECT pod, state, sum(seconds) FROM intervals GROUP BY ALL"
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        sys.exit(f"error: {message}\nSee '{self.prog} --help' for usage.")


def parse(words: list[str]) -> argparse.Namespace:
    args, rest = (whole := parser(words)).parse_known_args(words)
    # Before Python 3.12, argparse takes no optional argument that follows a flag.
    if rest and getattr(args, "sql", "") is None and not re.fullmatch(r"-\S+", rest[0]):
        args.sql = rest.pop(0)
    if rest:
        whole.error(f"unrecognized arguments: {' '.join(rest)}")
    return args


def parser(words: Container[str] = commands.COMMANDS) -> argparse.ArgumentParser:
    """Return the parser. It leaves the chosen command's function in the argument `run`.

    To save time, only the commands that are among the `words` get their flags.
    """
    whole = _Parser(
        prog="kubectl fleettrace",
        description="Record many Kubernetes nodes into one Perfetto trace, with clocks aligned.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    whole.add_argument("--version", action="version", version=f"fleettrace {__version__}")
    cluster_flags.add(whole, None)
    choice = whole.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in commands.COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        flags = choice.add_parser(name, help=summary, description=description, allow_abbrev=False)
        if name in words:
            _add_command(name, flags)
    return whole


def _add_command(name: str, flags: argparse.ArgumentParser) -> None:
    command = importlib.import_module(f"{commands.__name__}.{name}")
    command.add_flags(flags)
    namespace = getattr(command, "NAMESPACE_HELP", cluster_flags.NAMESPACE_HELP)
    cluster_flags.add(flags, argparse.SUPPRESS, namespace)
    flags.set_defaults(run=command.run)
