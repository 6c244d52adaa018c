"""The last commit's three distributions, as they are installed outside a checkout."""

import itertools
import json
import os
import runpy
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from e2e.cluster import programs
from fleettrace import __version__
from tests.cli import summaries
from tests.project import distributions
from tests.project.distributions import (
    APP,
    FOLDERS,
    NEWER,
    RELEASES,
    UV,
    Environment,
    files_in,
    run,
    wheel,
)
from tests.support import traces
from tools.generate import ROOT

MYPY = Path(sys.executable).with_name("mypy")
DRAFT = "-m", "kubectl_fleettrace", "record", "--dry-run"


def outside(test):
    return pytest.mark.outside(pytest.mark.timeout(1800)(test))


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    top = tmp_path_factory.getbasetemp()
    return distributions.built(top.parent if "PYTEST_XDIST_WORKER" in os.environ else top)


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


@pytest.mark.parametrize(
    ("python", "system", "machine", "has_wheel"),
    [
        ("3.14", "darwin", "arm64", True),
        ("3.11", "win32", "AMD64", True),
        ("3.13", "linux", "aarch64", True),
        ("3.15", "linux", "x86_64", False),
        ("3.13", "win32", "ARM64", False),
        ("3.13", "linux", "riscv64", False),
    ],
)
def test_the_ui_extra_asks_only_for_a_wheel_that_exists(python, system, machine, has_wheel):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (wanted,) = map(Requirement, project["optional-dependencies"]["ui"])
    there = {"python_version": python, "sys_platform": system, "platform_machine": machine}
    assert wanted.marker.evaluate(there) == has_wheel


def test_the_chooser_knows_every_package_and_can_read_the_version():
    chooser = runpy.run_path(ROOT / "packaging/chooser.py")
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]
    assert set(chooser["PACKAGES"]) == set(settings["importlinter"]["root_packages"])
    assert chooser["_version_in"](ROOT / "lib/fleettrace/__init__.py") == __version__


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
    assert capfd.readouterr().err.endswith("IMAGE analyze ./a.pftrace\n")
    venv.run("kubectl-fleettrace", "analyze", "summary.json", "--fail-on=NoisyNeighbor")
    code = (
        "from kubectl_fleettrace import traces; print(traces.open('summary.json').summary.text())"
    )
    assert venv.run("python", "-c", code) == f"{summary.text()}\n"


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
@pytest.mark.parametrize("version", [*RELEASES, __version__, NEWER])
def test_the_small_wheels_use_the_whole_one_only_if_its_version_is_theirs(venv, version):
    venv.install_version("fleettrace", version)
    venv.install("kubectl-fleettrace")
    venv.install("fleettrace-sdk")
    plugin, sdk = ("whole", "whole") if version == __version__ else ("plugin", "sdk")
    assert venv.copies_run_by("kubectl-fleettrace", *DRAFT[2:]) == [f"{plugin} {__version__}"]
    assert venv.copies_run_by("kubectl_complete-fleettrace", "rec") == [f"{plugin} {__version__}"]
    assert venv.copies_run_by("python", "-c", APP) == [f"{sdk} {__version__}"]
    assert venv.copies_run_by("python", "-m", "fleettrace_cli", "--help") == [f"whole {version}"]


@outside
def test_what_only_another_version_has_is_refused_with_the_reason(venv, capfd):
    venv.install_version("fleettrace", NEWER)
    venv.install("kubectl-fleettrace")
    venv.install("fleettrace-sdk")
    venv.assert_sdk_records()
    for command in (
        ("kubectl-fleettrace", "analyze", "app.pftrace"),
        ("python", "-c", "from fleettrace import api"),
        ("python", "-c", "import fleettrace.plan"),
        ("python", "-c", "import fleettrace.sdk, fleettrace_host"),
    ):
        with pytest.raises(subprocess.CalledProcessError):
            venv.run(*command)
        assert f"fleettrace {NEWER} is installed, but" in capfd.readouterr().err


@outside
@pytest.mark.parametrize("target", [False, True], ids=["same-folder", "target-folder"])
def test_the_daemons_keep_to_their_version_beside_another_sdk(venv, tmp_path, target):
    venv.install("fleettrace")
    venv.install_version("fleettrace-sdk", NEWER, *["--target=folder"] * target)
    path = [str(tmp_path / "folder")]
    draft = venv.run("kubectl-fleettrace", "record", "-d", "1s", "--dry-run")
    (tmp_path / "session.yaml").write_text(draft)
    command = "fleettrace", "run", "session.yaml", "-o", "out", "--node=a"
    copies = venv.copies_run_by(*command, path=path)
    assert (set(copies), len(copies) >= 4) == ({f"whole {__version__}"}, True)
    (summary,) = tmp_path.glob("out/**/summary.json")  # The host's own child process wrote it.
    assert json.loads(summary.read_text())
    assert venv.copies_run_by("python", "-c", APP, path=path) == [f"sdk {NEWER}"]


@outside
@pytest.mark.parametrize(
    ("plugin", "sdk"), [(__version__, NEWER), (NEWER, __version__), ("0.2.0", __version__)]
)
def test_a_plugin_and_an_sdk_of_different_versions_keep_apart(venv, plugin, sdk):
    venv.install_version("kubectl-fleettrace", plugin)
    venv.install_version("fleettrace-sdk", sdk)
    assert venv.copies_run_by("python", *DRAFT) == [f"plugin {plugin}"]
    assert venv.copies_run_by("python", "-c", APP) == [f"sdk {sdk}"]


@outside
def test_of_two_sdks_the_first_on_the_path_runs(venv):
    venv.install("fleettrace-sdk")
    venv.install_version("fleettrace-sdk", NEWER, "--target=folder")
    assert venv.copies_run_by("python", "-c", APP, path=["folder"]) == [f"sdk {NEWER}"]


@outside
@pytest.mark.parametrize("version", [__version__, NEWER])
def test_an_editable_install_counts_as_the_whole_distribution(venv, tmp_path, version):
    """The tests' own Python has the editable install. The wheels go into a folder before it."""
    for name in ("kubectl-fleettrace", "fleettrace-sdk"):
        venv.install_version(name, version, "--target=folder", "--no-deps")
    plugin, sdk = ("whole", "whole") if version == __version__ else ("plugin", "sdk")
    whole = "import fleettrace_cli.local, fleettrace_common.protobuf._sink"
    for site in ("", "import site; site.addsitedir('folder')\n"):
        for code, copy in ((APP, f"{sdk} {version}"), (whole, f"whole {__version__}")):
            assert venv.copies_run_by(sys.executable, "-c", site + code, path=["folder"]) == [copy]
    assert venv.copies_run_by(sys.executable, *DRAFT, path=["folder"]) == [f"{plugin} {version}"]
    analyses = "from fleettrace_cli import compiled; print(compiled.why_missing() is None)"
    code = f"import kubectl_fleettrace as it; it._choose_modules(); {analyses}"
    assert (
        run(tmp_path, sys.executable, "-c", code, PYTHONPATH="folder") == f"{plugin == 'whole'}\n"
    )


@outside
def test_the_sdk_adds_one_module_to_the_start_of_python(venv):
    listing = "python", "-c", "import sys; print(*sys.modules)"
    before = set(venv.run(*listing).split())
    venv.install("fleettrace-sdk")
    assert len(set(venv.run(*listing).split()) - before) <= 1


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
    assert names.count("") == 4  # These start the plugin or its API, and choose its modules.
    flags = f"--platform={platform}", "--follow-imports=silent", f"--cache-dir={tmp_path}"
    assert f"no issues found in {len(names) - names.count('')} source" in run(
        ROOT, MYPY, *flags, *sources
    )


@outside
def test_the_packaged_chart_is_whole(tmp_path):
    run(tmp_path, "git", "clone", "--quiet", ROOT, "source")
    only_chart = f"UV={shutil.which('true')}", f"HELM={programs.built() / 'helm'}"
    run(tmp_path / "source", "make", "dist", *only_chart, f"DIST={tmp_path}")
    with tarfile.open(tmp_path / f"fleettrace-{__version__}.tgz") as archive:
        assert {it.partition("/")[2] for it in archive.getnames()} == files_in(ROOT / "helm")
