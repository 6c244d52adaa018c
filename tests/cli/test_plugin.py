"""What `kubectl fleettrace` does without a cluster. The rest is in e2e/."""

import codecs
import json
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

import pytest

from fleettrace import __version__
from fleettrace.api.spec import Spec
from fleettrace_cli.kubectl import command_line
from fleettrace_cli.kubectl.commands import COMMANDS
from fleettrace_common.plan import optional_presets
from fleettrace_common.plan.limits import Limits
from tests.support.daemons import FLEETTRACE, free_port

PLUGIN = Path(FLEETTRACE).with_name("kubectl-fleettrace")
TEXT = '# Saved from the UI.\ndata_sources {\n  config { name: "linux.sys_stats" }\n}\n'
MANIFEST = """\
# A comment.
kind: Namespace
---
apiVersion: fleettrace.dev/v1alpha1
kind: TraceSession
metadata: {name: saved}
spec: {duration: 1m30s, bufferSize: 64M, target: {nodeNames: [a]}}
"""


def plugin(*arguments):
    return subprocess.run([PLUGIN, *arguments], capture_output=True, text=True, check=False)


def drafted(*arguments):
    done = plugin("record", *arguments, "--dry-run=client", "-o", "json")
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_loads_no_library(name):
    """benchmarks/startup.py measures how long it takes."""
    code = (
        "import atexit, sys; before = set(sys.modules)\n"
        "atexit.register(lambda: print(*set(sys.modules) - before, file=sys.stderr))\n"
        "from fleettrace_cli.kubectl.main import main; main()"
    )
    command = [sys.executable, "-c", code, name, "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {it.partition(".")[0] for it in done.stderr.split()}
    assert loaded - sys.stdlib_module_names == {"fleettrace", "fleettrace_cli"}
    assert loaded & {"asyncio", "http", "subprocess"} == set()


@pytest.mark.parametrize(
    ("image", "values"),
    [
        ("localhost:5000/team/fleettrace:1.10", ("localhost:5000/team/fleettrace", "1.10")),
        ("localhost:5000/fleettrace", ("localhost:5000/fleettrace", __version__)),
        ("fleettrace:7", ("fleettrace", "7")),
        (f"r.example/f:v1@sha256:{'a' * 64}", ("r.example/f", f"v1@sha256:{'a' * 64}")),
    ],
)
def test_an_image_becomes_a_repository_and_a_tag(image, values):
    assert command_line.parser().parse_args(["install", "--image", image]).image == values


def test_flags_become_a_session():
    flags = "node/a --node b,c -l app=db -p scheduling,apps --trigger oom --store s -n x --name n"
    body = drafted(*flags.split())
    extras = {"fleettrace.dev/extras": "refill"}
    assert body["metadata"] == {"name": "n", "namespace": "x", "annotations": extras}
    assert body["spec"] == {
        "target": {"podSelector": {"matchLabels": {"app": "db"}}, "nodeNames": ["b", "c", "a"]},
        "presets": ["scheduling", "apps"],
        "mode": "Ring",
        "triggers": [{"name": "oom", "type": "ContainerEnd", "reasons": ["OOMKilled"]}],
        "storage": {"store": "s"},
    }


@pytest.mark.parametrize(
    ("flags", "limits"),
    [("", (3, "1h")), ("--max-count 5", (5, None)), ("--max-count 2 --refill 10m", (2, "10m"))],
)
def test_a_recorder_with_history_has_calls_and_a_budget_that_refills(flags, limits):
    body = drafted("-l", "a=b", "--keep=5m", "--trigger=slow-call=500ms", *flags.split())
    annotations = body["metadata"]["annotations"]
    spec = optional_presets.applied(Spec.parse(body["spec"]), annotations, Limits(), set())
    assert (spec.mode, spec.keep, spec.target.follow_calls) == ("Ring", "5m", True)
    (trigger,) = spec.triggers
    assert (trigger.call.slower_than, trigger.max_count, trigger.refill) == ("500ms", *limits)
    assert "calls" in spec.presets


def test_flags_become_an_alert_trigger_with_a_notification():
    spec = drafted("--trigger=alert=Slow", "--notify=oncall")["spec"]
    assert spec["triggers"] == [{"name": "Slow", "type": "Alert", "alert": {"name": "Slow"}}]
    assert spec["notify"] == ["oncall"]


def test_scheduling_is_an_optional_default_of_the_flags_and_not_of_a_file(tmp_path):
    body = drafted()
    assert body["spec"] == {"presets": ["system", "processes", "scheduling"]}
    assert body["metadata"]["annotations"] == {
        "fleettrace.dev/optional-presets": "scheduling",
        "fleettrace.dev/extras": "calls",
    }
    (tmp_path / "file").write_text(MANIFEST)
    assert "presets" not in drafted("-f", tmp_path / "file")["spec"]


@pytest.mark.parametrize(
    ("flags", "extras"),
    [
        ((), "calls,followCalls"),
        (("--no-follow",), "calls"),
        (("--node", "a"), "calls"),
        (("-p", "calls"), "followCalls"),
        (("-p", "scheduling"), None),
        (("--ring",), None),
    ],
)
def test_calls_are_asked_for_in_a_way_that_an_earlier_release_ignores(flags, extras):
    body = drafted("-l", "app=api", *flags)
    assert body["metadata"].get("annotations", {}).get("fleettrace.dev/extras") == extras
    assert body["spec"]["target"].keys() <= {"podSelector", "nodeNames"}


@pytest.mark.parametrize(
    ("text", "spec"),
    [
        (TEXT, {"traceConfig": TEXT}),
        (MANIFEST, {"duration": "1m30s", "bufferSize": "64M", "target": {"nodeNames": ["a"]}}),
    ],
    ids=["config", "manifest"],
)
def test_a_file_means_the_same_however_it_was_saved(tmp_path, text, spec):
    windows = text.replace("\n", "\r\n")
    for content in (codecs.BOM_UTF8 + windows.encode(), windows.encode("utf-16")):
        (tmp_path / "file").write_bytes(content)
        assert (
            drafted("-f", tmp_path / "file", "-l", "a")["spec"].items()
            >= {key: it for key, it in spec.items() if key != "target"}.items()
        )


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ("record -p sheduling", "did you mean 'scheduling'?"),
        ("record -d 10", "spec.duration: must be a duration"),
        ("record deplo/x", "did you mean 'deploy'?"),
        ("record -l a=b,", "--selector: '' is not like"),
        ("record --trigger om", "--trigger: 'om' is not oom"),
        ("record --keep 5", "spec.keep: must be a duration"),
        ("record --keep 0s", "spec.keep: it must be between 1s and 6h"),
        ("record --refill 1h", "need --trigger"),
        ("record --trigger oom --refill 1s", "triggers[0].refill: it must be at least 5m"),
        ("record --trigger slow-call=1ms", "call.slowerThan: it must be at least 20ms"),
        ("record --trigger slow-call=1s -p system", "a SlowCall trigger needs the preset calls"),
        ("record -f missing.yaml", "missing.yaml: No such file"),
        ("record -f {typo}", "line 1, column 1: Message type"),
        ("record -f {typo}", "did you mean 'duration_ms'?"),
        ("record --to /missing/x", "--to: cannot write"),
        ("open missing.pftrace", "there is no file"),
        ("status", "required: NAME"),
        ("install --image a,b=c", "--image: must be an image such as"),
    ],
)
def test_a_mistake_is_named_and_exits_with_1(tmp_path, arguments, error):
    (tmp_path / "typo").write_text("duraton_ms: 1")
    done = plugin(*arguments.format(typo=tmp_path / "typo").split())
    assert (done.returncode, done.stdout, done.stderr[:7]) == (1, "", "error: ")
    assert error in done.stderr


@pytest.mark.parametrize("public", [False, True])
def test_open_serves_the_trace_to_its_ui_alone(daemons, tmp_path, public):
    (trace := tmp_path / "a b#.pftrace").write_bytes(b"trace")
    flags = ["--public-ui"] * public + ["--no-browser", f"--port={free_port()}"]
    serving = daemons.spawn(PLUGIN, "open", trace, *flags, stdout=subprocess.PIPE, text=True)
    link = serving.stdout.readline().strip()
    url, local = f"{link}trace", urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with local.open(url) as answer:
        assert (answer.read(), answer.headers["Access-Control-Allow-Origin"]) == (b"trace", None)
    if not public:
        assert b"Perfetto UI" in local.open(urllib.request.urljoin(link, "/")).read()
    guessed = urllib.request.urljoin(url, "/trace")
    for request in (guessed, urllib.request.Request(url, headers={"Host": "rebound.example"})):
        with pytest.raises(urllib.error.HTTPError):
            local.open(request)
