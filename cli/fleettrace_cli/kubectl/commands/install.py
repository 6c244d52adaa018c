"""`kubectl fleettrace install` installs or upgrades the chart, and then checks it."""

import argparse
import re

from fleettrace import __version__
from fleettrace_cli import flag_values
from fleettrace_cli.errors import CommandError
from fleettrace_cli.kubectl import cluster_flags, shared_flags

NAMESPACE_HELP = "the release's namespace (default: where it is installed, or fleettrace)"

_FOR_HELM = {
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


def add_flags(flags: argparse.ArgumentParser) -> None:
    add = flags.add_argument
    image = "the image that `make image` built; required unless this version is installed already"
    add("--image", metavar="REPOSITORY:TAG", type=_image, help=image)
    release = "the Helm release's name (default: the one that is installed, or fleettrace)"
    add("--release", metavar="NAME", help=release)
    timeout = "the longest to wait for the pods, before they are checked anyway (default: 5m)"
    add("--timeout", metavar="DURATION", type=flag_values.duration, default=300.0, help=timeout)
    preflight = "do not first check the StorageClass and the image's architecture"
    add("--skip-preflight", action="store_true", help=preflight)
    add = flags.add_argument_group("options that work as in helm").add_argument
    for flag, (value, summary) in _FOR_HELM.items():
        names = ["-f", flag] if flag == "--values" else [flag]
        add(*names, metavar=value, action="append", default=[], help=summary)
    add("--reset-values", action="store_true", help="forget the values of earlier installations")
    conflicts = "with Helm 4, overwrite the fields that something else has changed"
    add("--force-conflicts", action="store_true", help=conflicts)
    shared_flags.add_output(flags)


def run(args: argparse.Namespace) -> int:
    from fleettrace_cli import output
    from fleettrace_cli.kubectl import cluster
    from fleettrace_cli.kubectl.doctor import printing
    from fleettrace_cli.kubectl.install import readiness, steps
    from fleettrace_cli.kubectl.install.helm import Helm

    helm = Helm(args, _for_helm(args))
    with cluster.chosen_by(args) as api:
        release = steps.find_release(api, args)
        values = steps.apply(api, helm, release, args)
        unready = readiness.wait(api, release, args.timeout)
        # The chart may allow sessions only in some namespaces, and doctor records one.
        allowed = (values.get("limits") or {}).get("namespaces") or [release.namespace]
        api.namespace = release.namespace if release.namespace in allowed else allowed[0]
        has_failed = printing.run_checks(api, args.output)
        for line in readiness.held_back(api, release):
            output.say(line)
    if failures := [f"gave up waiting for {it}" for it in unready if it.is_failure]:
        raise CommandError("\n".join([*failures, "Fix that, and run this command again."]))
    if not has_failed:
        output.say("To record every node: kubectl fleettrace record -d 10s")
    return has_failed


def _for_helm(args: argparse.Namespace) -> list[str]:
    given = {flag: getattr(args, cluster_flags.destination(flag)) for flag in _FOR_HELM}
    return [f"{flag}={value}" for flag, values in given.items() for value in values]


def _image(text: str) -> tuple[str, str]:
    """Return the chart's image.repository and image.tag. With a digest, the tag has no effect."""
    if not (found := _IMAGE.fullmatch(text)):
        raise argparse.ArgumentTypeError(
            f"must be an image such as registry.example.com/fleettrace:{__version__}, not {text!r}"
        )
    return found[1], (found[2] or __version__) + (found[3] or "")
