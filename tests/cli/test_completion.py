"""What `kubectl_complete-fleettrace` answers to kubectl."""

import asyncio
import sys
from pathlib import Path

import pytest

from fleettrace_cli.kubectl import completion
from tests.operator.conftest import cluster  # noqa: F401 - a fixture


@pytest.fixture
def offered(monkeypatch, capsys, tmp_path):
    def complete(line):
        monkeypatch.setattr(sys, "argv", ["kubectl_complete-fleettrace", *line.split(" ")])
        assert completion.main() == 0
        return " ".join(capsys.readouterr().out.split())

    monkeypatch.setenv("PATH", str(tmp_path))  # So that no real cluster is asked.
    return complete


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("s", "stop snapshot status :4"),
        ("-n shop a", "attach analyze :4"),
        ("--context list i", "install :4"),
        ("record -p sc", "scheduling :4"),
        ("record --preset=sc", "--preset=scheduling :4"),
        ("record --trigger ev", "event= :4"),
        ("record --ring d", "deploy/ ds/ :4"),
        ("record -f ", ":0"),
        ("record -d ", ":4"),
        ("record -d it's", ":4"),
        ("get --sn", "--snapshot :4"),
        ("analyze x -o ", "json yaml html pprof :4"),
        ("open tr", ":0"),
        ("analyze x --compare ", ":0"),
        ("status tr", ":4"),
        ("install --set-", "--set-string --set-json --set-file :4"),
        ("install -f v", ":0"),
        ("doctor ", ":4"),
    ],
)
def test_commands_flags_and_values_are_offered(offered, line, expected):
    assert offered(line) == expected


async def test_names_come_from_the_cluster(cluster, offered, monkeypatch, tmp_path):  # noqa: F811
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent))
    monkeypatch.setenv("HOME", str(tmp_path))
    assert await asyncio.to_thread(offered, "get --context ") == "test :4"
