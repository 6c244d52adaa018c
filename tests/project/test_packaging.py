"""The last commit's three distributions, as they are installed outside a checkout."""

import itertools
import json
import os
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest

from e2e.cluster import programs
from fleettrace import __version__
from tests.cli import summaries
from tests.support import traces
from tools.generate import ROOT

UV = Path(sys.executable).with_name("uv")
MYPY = Path(sys.executable).with_name("mypy")
FOLDERS = {
    "fleettrace": ".",
    "kubectl-fleettrace": "packaging/plugin",
    "fleettrace-sdk": "packaging/sdk",
}
APP = """
from fleettrace import sdk
sdk.connect(socket="absent")
with sdk.to_file("app.pftrace"), sdk.span("checkout", cart=[1]):
    sdk.Counter("queue").set(2)
"""


def outside(test):
    return pytest.mark.outside(pytest.mark.timeout(1800)(test))


def run(directory, *command, **env):
    env = {key: it for key, it in os.environ.items() if key != "PYTHONPATH"} | env
    env["CFLAGS"] = "-O0"  # Optimizing would take most of these tests' time.
    return subprocess.check_output(command, cwd=directory, env=env, text=True)


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """What `make dist` builds in a clone, which is then moved so that nothing can depend on it."""
    top = tmp_path_factory.mktemp("dist")
    run(top, "git", "clone", "--quiet", ROOT, "source")
    helm = programs.built() / "helm"
    run(top / "source", "make", "dist", f"BIN={UV.parent}", f"HELM={helm}", f"DIST={top}/dist")
    (top / "source").rename(top / "moved")
    return top / "dist"


def wheel(dist, name):
    (found,) = dist.glob(f"{name.replace('-', '_')}-{__version__}-*.whl")
    return found


class Environment:
    def __init__(self, directory, dist):
        self._directory, self._dist = directory, dist
        run(directory, UV, "venv", "--quiet", "--python", sys.executable, "venv")

    def run(self, program, *arguments):
        return run(self._directory, self._directory / "venv/bin" / program, *arguments)

    def pip(self, *arguments):
        return run(self._directory, UV, "pip", *arguments, "--quiet", "--python=venv")

    def install(self, name, origin="wheel"):
        source = wheel(self._dist, name) if origin == "wheel" else f"git+file://{ROOT}"
        if origin == "git" and name != "fleettrace":
            source += f"#subdirectory={FOLDERS[name]}"
        self.pip("install", "-c", ROOT / "constraints.txt", source)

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


def files_in(folder):
    return {it.relative_to(folder).as_posix() for it in folder.rglob("*") if it.is_file()}


@pytest.fixture
def venv(tmp_path, dist):
    return Environment(tmp_path, dist)


@pytest.mark.parametrize("name", ["kubectl-fleettrace", "fleettrace-sdk"])
def test_a_small_distribution_requires_only_what_the_whole_one_does(name):
    whole, part = (
        tomllib.loads((ROOT / it / "pyproject.toml").read_text())["project"]
        for it in (".", FOLDERS[name])
    )
    assert set(part["dependencies"]) <= set(whole["dependencies"])
    assert part.get("optional-dependencies", {}).items() <= whole["optional-dependencies"].items()
    assert part["requires-python"] == whole["requires-python"]


@outside
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_whole_package_works_once_installed(venv, tmp_path, origin):
    venv.install("fleettrace", origin)
    draft = venv.run("kubectl-fleettrace", "record", "-d", "1s", "--dry-run")
    (tmp_path / "session.yaml").write_text(draft)
    venv.run("fleettrace", "run", "session.yaml", "-o", "out", "--node=a")
    (trace,) = tmp_path.glob("out/**/trace.pftrace")
    traces.assert_recorded(trace.read_bytes(), ["a"])
    assert venv.run("kubectl_complete-fleettrace", "rec") == "record\n:4\n"
    assert venv.chart() == files_in(ROOT / "helm")


@outside
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_plugin_works_once_installed(venv, tmp_path, origin, capfd):
    venv.install("kubectl-fleettrace", origin)
    assert "kind: TraceSession" in venv.run("kubectl-fleettrace", "record", "--dry-run")
    assert venv.run("kubectl_complete-fleettrace", "rec") == "record\n:4\n"
    (tmp_path / "summary.json").write_bytes((summary := summaries.cluster()).text())
    page = venv.run("kubectl-fleettrace", "analyze", "summary.json", "-o", "html")
    assert summary.findings[0].message in page
    assert venv.chart() == files_in(ROOT / "helm")
    (tmp_path / "a.pftrace").write_bytes(b"\n\0")
    with pytest.raises(subprocess.CalledProcessError):
        venv.run("kubectl-fleettrace", "analyze", "a.pftrace")
    assert capfd.readouterr().err.endswith("`fleettrace` package, which runs on Linux\n")


@outside
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_sdk_works_once_installed_and_brings_only_protobuf(venv, origin):
    venv.install("fleettrace-sdk", origin)
    venv.assert_sdk_records()
    code = "from importlib.metadata import *; print(*sorted(it.name for it in distributions()))"
    assert venv.run("python", "-c", code) == "fleettrace-sdk protobuf\n"


@outside
def test_the_sdk_has_types_and_works_from_a_target_folder(venv, dist, tmp_path):
    venv.pip("install", "--target=folder", wheel(dist, "fleettrace-sdk"))
    run(tmp_path, "venv/bin/python", "-c", APP, PYTHONPATH="folder")
    venv.install("fleettrace-sdk")
    code = "from fleettrace import sdk; reveal_type(sdk.dropped())"
    assert "int" in run(tmp_path, MYPY, "--python-executable=venv/bin/python", "-c", code)


@outside
@pytest.mark.parametrize(("kept", "removed"), list(itertools.permutations(FOLDERS, 2)))
def test_removing_one_distribution_leaves_another_working(venv, kept, removed):
    def assert_works(name):
        if name != "kubectl-fleettrace":
            venv.assert_sdk_records()
        if name == "kubectl-fleettrace":
            assert venv.run("python", "-m", "kubectl_fleettrace", "record", "--dry-run")
        if name == "fleettrace":
            assert json.loads(venv.run("fleettrace", "analyze", "app.pftrace", "-o", "json"))

    venv.install(kept)
    venv.install(removed)
    assert_works(kept)
    assert_works(removed)
    if {kept, removed} == {"fleettrace", "kubectl-fleettrace"}:
        assert venv.run("python", "-m", "kubectl_fleettrace", "analyze", "app.pftrace")
    venv.pip("uninstall", removed)
    assert_works(kept)


@outside
@pytest.mark.parametrize(
    "platform", ["aarch64-apple-darwin", "x86_64-apple-darwin", "x86_64-pc-windows-msvc"]
)
@pytest.mark.parametrize("python", ["3.11", "3.13"])
def test_the_plugin_needs_no_compiler_on_other_systems(dist, tmp_path, platform, python):
    plugin = wheel(dist, "kubectl-fleettrace")
    assert plugin.name.endswith("-py3-none-any.whl")
    (tmp_path / "wanted.txt").write_text(f"{plugin}[ui]")
    target = f"--python-platform={platform}", f"--python-version={python}", "--only-binary=:all:"
    assert "pydantic-core==" in run(tmp_path, UV, "pip", "compile", "-q", *target, "wanted.txt")


@outside
@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_the_plugin_uses_nothing_that_another_system_lacks(dist, tmp_path, platform):
    with zipfile.ZipFile(wheel(dist, "kubectl-fleettrace")) as archive:
        names = [it.partition("/lib/")[2] for it in archive.namelist() if it.endswith(".py")]
    sources = [source for it in filter(None, names) for source in ROOT.glob(f"[acl]*/{it}")]
    flags = f"--platform={platform}", "--follow-imports=silent", f"--cache-dir={tmp_path}"
    assert f"no issues found in {len(names) - 2} source" in run(ROOT, MYPY, *flags, *sources)


@outside
def test_the_packaged_chart_is_whole(dist):
    with tarfile.open(dist / f"fleettrace-{__version__}.tgz") as archive:
        assert {it.partition("/")[2] for it in archive.getnames()} == files_in(ROOT / "helm")
