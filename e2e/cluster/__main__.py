"""`make cluster` and `make cluster-down`."""

import argparse
import os
import sys

from e2e.cluster import chart, images, lifecycle, programs
from e2e.cluster.commands import CommandError
from e2e.cluster.layout import STATE


def up() -> None:
    """On a running cluster, this only installs the checkout's present image and chart."""
    programs.install_packages()
    if not lifecycle.running():
        lifecycle.end()
        STATE.mkdir(mode=0o700)
    programs.link_all()
    image = images.build()
    if not lifecycle.running():
        lifecycle.start()
    lifecycle.remember(E2E_IMAGE=image)
    images.load(image)
    print("Installing the chart", flush=True)
    chart.install()
    print("The cluster is ready. For kubectl, helm and the bucket's keys: source .cluster/env")


def main() -> str | None:
    actions = {"up": up, "down": lifecycle.end}
    flags = argparse.ArgumentParser(prog="python -m e2e.cluster", description=__doc__)
    flags.add_argument("action", choices=actions)
    action = actions[flags.parse_args().action]
    if os.geteuid():
        return "The cluster needs root, for its namespaces and cgroups."
    try:
        action()
    except (CommandError, TimeoutError) as error:
        return f"{error}\nThe logs are in .cluster/logs and .cluster/nodes/*/log."
    return None


sys.exit(main())
