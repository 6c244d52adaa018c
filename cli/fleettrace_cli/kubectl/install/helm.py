"""Runs Helm 3 or 4 on the chart that ships in this package, with the flags meant for kubectl."""

import argparse
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import yaml

import fleettrace_cli
from fleettrace_cli.kubectl import cluster_flags
from fleettrace_cli.kubectl.cluster import Json, PluginError

CHART = Path(fleettrace_cli.__file__).with_name("chart").resolve()

_OLDEST = (3, 14)
"""The first version with --reset-then-reuse-values."""
_FOR_KUBECTLS = {
    "--context": "--kube-context",
    "--kubeconfig": "--kubeconfig",
    "--as": "--kube-as-user",
    "--as-group": "--kube-as-group",
    "--server": "--kube-apiserver",
    "--token": "--kube-token",
    "--certificate-authority": "--kube-ca-file",
    "--tls-server-name": "--kube-tls-server-name",
    "--insecure-skip-tls-verify": "--kube-insecure-skip-tls-verify",
}


class Plan(NamedTuple):
    values: Json
    """All that the user has set, now and in earlier installations."""
    objects: list[Json]


class Helm:
    """Its constructor and its methods raise PluginError."""

    def __init__(self, args: argparse.Namespace, values: list[str]) -> None:
        """`values` are the flags that set the chart's values, as helm takes them."""
        self._values = values
        self._args = args
        self._cluster_flags = [_translated(it) for it in cluster_flags.given(args)]
        if not (CHART / "Chart.yaml").is_file():
            raise PluginError("this installation has no chart; install the plugin from its wheel")
        if not shutil.which("helm"):
            raise PluginError("helm is not on PATH; see https://helm.sh/docs/intro/install/")
        shown = self._run("version", "--template={{.Version}}")
        self._version = version_numbers(shown)
        if self._version < _OLDEST:
            raise PluginError(f"helm is {shown.strip()}, and `install` needs 3.14 or later")

    def chart_version(self, name: str, namespace: str) -> str | None:
        """Return the version of the release's chart, or None if there is no such release."""
        wanted = f"--filter=^{re.escape(name)}$", "--deployed", "--failed", "--pending"
        listed = json.loads(self._run("list", f"--namespace={namespace}", *wanted, "--output=json"))
        if not listed:
            return None
        if not (found := re.fullmatch(r"fleettrace-(\d.*)", listed[0]["chart"])):
            raise PluginError(f"the release {namespace}/{name} is of another chart")
        return found[1]

    def plan(self, name: str, namespace: str, found: Json) -> Plan:
        """Return what the release would become, and change nothing.

        `found` are values that follow from the cluster. The user's flags override them.
        """
        args = self._args
        options = list(self._values)
        if args.image:
            repository, tag = args.image
            options.append(f"--set-string=image.repository={repository},image.tag={tag}")
        options.append("--reset-values" if args.reset_values else "--reset-then-reuse-values")
        release = self._upgrade(name, namespace, found, "--dry-run=server", *options)
        objects = [it for it in yaml.safe_load_all(release["manifest"]) if it]
        return Plan(release.get("config") or {}, objects)

    def apply(self, name: str, namespace: str, plan: Plan) -> int:
        """Install or upgrade the release, without waiting for its pods. Return its revision."""
        # The user's flags are not given again, since `--values -` can be read only once.
        return int(self._upgrade(name, namespace, plan.values, "--reset-values")["version"])

    def _upgrade(self, name: str, namespace: str, values: Json, *options: str) -> Json:
        command = ["upgrade", name, str(CHART), f"--namespace={namespace}", "--install"]
        if self._args.force_conflicts and self._version >= (4,):  # Helm 3 has no conflicts.
            command.append("--force-conflicts")
        with tempfile.TemporaryDirectory() as directory:
            (file := Path(directory, "values.json")).write_text(json.dumps(values))
            command += "--skip-crds", "--output=json", f"--values={file}"
            release: Json = json.loads(self._run(*command, *options))
        return release

    def _run(self, *arguments: str) -> str:
        """helm shares the terminal, for its errors, a login's prompts and `--values -`."""
        # kubectl ignores these variables, so they would send helm to another cluster.
        env = {name: it for name, it in os.environ.items() if not name.startswith("HELM_KUBE")}
        command = ["helm", *arguments, *self._cluster_flags]
        # A shell's `--values <(...)` needs its descriptor left open.
        with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, close_fds=False) as helm:
            try:
                printed, _ = helm.communicate()
            except KeyboardInterrupt:
                helm.communicate()  # A killed helm would leave the release pending, and so locked.
                raise
        if helm.returncode:
            raise PluginError(f"`helm {arguments[0]}` failed, for the reason above")
        return printed.decode(errors="replace")


def version_numbers(version: str) -> tuple[int, ...]:
    """Return the numbers of a version such as v3.14.2-rc.1, without its suffix."""
    found = re.search(r"\d+(?:\.\d+)*", version)
    return tuple(map(int, found[0].split("."))) if found else ()


def _translated(kubectls: str) -> str:
    flag, _, value = kubectls.partition("=")
    if flag not in _FOR_KUBECTLS:
        raise PluginError(f"{flag}: helm has no such flag; put it in a context, and use --context")
    return f"{_FOR_KUBECTLS[flag]}={value}"
