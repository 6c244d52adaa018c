"""Builds the last commit's wheels, and installs them and other versions outside the checkout."""

import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from fleettrace import __version__
from tests.support import locks, traces
from tools.generate import ROOT

UV = Path(sys.executable).with_name("uv")
FOLDERS = {
    "fleettrace": ".",
    "kubectl-fleettrace": "packaging/plugin",
    "fleettrace-sdk": "packaging/sdk",
}
RELEASES = {"0.1.0": "aa85e9b", "0.2.0": "ed760b1"}
NEWER = "99.0.0"
APP = """
from fleettrace import sdk
sdk.connect(socket="absent")
with sdk.to_file("app.pftrace"), sdk.span("checkout", cart=[1]):
    sdk.Counter("queue").set(2)
"""
_WATCH = """
import atexit, os, sys

@atexit.register
def note_copies():
    marks = {"/_fleettrace_sdk/": "sdk", "/kubectl_fleettrace/lib/": "plugin", "/": "whole"}
    files = [it.__file__ for name, it in sys.modules.items() if name.startswith("fleettrace")]
    if copies := {next(marks[it] for it in marks if it in file) for file in files}:
        with open(os.path.join(os.path.dirname(__file__), "log"), "a") as log:
            log.write(f"{'+'.join(sorted(copies))} {sys.modules['fleettrace'].__version__}\\n")
"""


def run(directory, *command, **env):
    env = {key: it for key, it in os.environ.items() if key != "PYTHONPATH"} | env
    env["KUBECONFIG"] = os.devnull  # The plugin would look for a file's copy in the user's cluster.
    env["CFLAGS"] = "-O0"  # Optimizing would take most of these tests' time.
    return subprocess.check_output(command, cwd=directory, env=env, text=True)


def built(top):
    """Return the folder of the wheels. Of the processes that share `top`, only one builds them.

    `make dist` builds them in a clone, which is then removed so that nothing can depend on it.
    """
    with locks.holding(__file__):
        if not (top / "wheels").exists():
            with tempfile.TemporaryDirectory(dir=top) as clone:
                run(top, "git", "clone", "--quiet", ROOT, clone)
                run(clone, "make", "dist", f"BIN={UV.parent}", "HELM=true", f"DIST={clone}/dist")
                Path(clone, "dist").rename(top / "wheels")
    return top / "wheels"


def wheel(dist, name):
    (found,) = dist.glob(f"{name.replace('-', '_')}-{__version__}-*.whl")
    return found


def files_in(folder):
    return {it.relative_to(folder).as_posix() for it in folder.rglob("*") if it.is_file()}


class Environment:
    def __init__(self, directory, dist):
        self._directory, self._dist = directory, dist
        run(directory, UV, "venv", "--quiet", "--python", sys.executable, "venv")
        (self.site,) = directory.glob("venv/lib/*/site-packages")

    def run(self, program, *arguments):
        return run(self._directory, self._directory / "venv/bin" / program, *arguments)

    def copies_run_by(self, program, *arguments, path=()):
        """Return whose modules, and which version, each process of a command has loaded."""
        watch = Path(tempfile.mkdtemp(dir=self._directory))
        (watch / "sitecustomize.py").write_text(_WATCH)
        command = self._directory / "venv/bin" / program, *arguments
        run(self._directory, *command, PYTHONPATH=os.pathsep.join([str(watch), *path]))
        return (watch / "log").read_text().splitlines()

    def pip(self, *arguments):
        return run(self._directory, UV, "pip", *arguments, "--quiet", "--python=venv")

    def install(self, name, origin="wheel"):
        source = wheel(self._dist, name) if origin == "wheel" else f"git+file://{ROOT}"
        if origin == "git" and name != "fleettrace":
            source += f"#subdirectory={FOLDERS[name]}"
        self.pip("install", "-c", ROOT / "constraints.txt", source)

    def install_version(self, name, version, *flags):
        """A released `fleettrace` is not compiled, so it serves only for what is pure Python."""
        if version not in RELEASES:
            source = self._renumbered(wheel(self._dist, name), version)
        else:
            source = Path(tempfile.mkdtemp(dir=self._directory))
            run(ROOT, "git", "archive", f"--output={source}/release.tar", RELEASES[version])
            run(source, "tar", "xf", "release.tar")
            if name == "fleettrace":
                for it in [*source.glob("*/fleettrace*"), *source.glob("agents/*/fleettrace*")]:
                    if (it / "__init__.py").exists():
                        shutil.copytree(it, self.site / it.name)
                return
            source /= FOLDERS[name]
        self.pip("install", "-c", ROOT / "constraints.txt", *flags, source)

    def _renumbered(self, original, version):
        if version == __version__:
            return original
        path = self._directory / original.name.replace(__version__, version)
        with zipfile.ZipFile(original) as old, zipfile.ZipFile(path, "w") as new:
            for name in old.namelist():
                content = old.read(name)
                if ".dist-info/" in name or name.endswith("fleettrace/__init__.py"):
                    content = content.replace(__version__.encode(), version.encode())
                new.writestr(name.replace(__version__, version), content)
        return path

    def chart(self):
        """Return the files of the chart that `install` would use."""
        (found,) = self._directory.glob("venv/**/fleettrace_cli/chart")
        return files_in(found)

    def assert_sdk_records(self):
        self.run("python", "-c", APP)
        packets = traces.packets((self._directory / "app.pftrace").read_bytes())
        assert [it.name for packet in packets for it in packet.interned_data.event_names] == [
            "checkout"
        ]
