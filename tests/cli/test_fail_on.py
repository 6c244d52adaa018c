"""--fail-on, for a load test in CI."""

import subprocess

import pytest

from fleettrace.summary import Calls
from fleettrace_cli.analyze.fail_on import FailOn
from fleettrace_cli.errors import CommandError
from tests.cli import summaries
from tests.support.daemons import FLEETTRACE

TROUBLED, HEALTHY = summaries.cluster(findings=1), summaries.cluster(findings=0)


def serving(*services):
    """Each service is its workload, its port, its p50 and p99, and whether it is the session's."""
    calls = [
        Calls.model_construct(
            namespace="shop",
            workload=name,
            port=port,
            count=500,
            p50_seconds=p50,
            p99_seconds=p99,
            own=own,
        )
        for name, port, p50, p99, own in services
    ]
    return HEALTHY.model_copy(update={"calls": calls})


def code(words, summary, earlier=None):
    return FailOn(words.split(","), compares=bool(earlier)).exit_code(summary, earlier)


@pytest.mark.parametrize(
    ("words", "summary", "earlier", "expected"),
    [
        ("any", TROUBLED, None, 3),
        ("any", HEALTHY, None, 0),
        ("OomKill,cputhrottled", TROUBLED, None, 3),
        ("NoisyNeighbor", TROUBLED, None, 0),
        ("any", TROUBLED, TROUBLED, 3),
        ("new", TROUBLED, TROUBLED, 0),
        ("new", TROUBLED, HEALTHY, 3),
        ("new", HEALTHY, TROUBLED, 0),
    ],
)
def test_findings(words, summary, earlier, expected):
    assert code(words, summary, earlier) == expected


@pytest.mark.parametrize("is_own", [True, False])
def test_own_ignores_the_trouble_of_a_neighbour(is_own):
    victim = TROUBLED.findings[0].pod
    pods = [it.model_copy(update={"own": (it.pod == victim) == is_own}) for it in TROUBLED.pods]
    assert code("own", TROUBLED.model_copy(update={"pods": pods})) == 3 * is_own


@pytest.mark.parametrize(
    ("after", "expected"),
    [
        ([("api", 80, 0.012, 0.12, True)], 0),
        ([("api", 80, 0.0121, 0.1, True)], 3),
        ([("api", 80, 0.01, 0.13, True)], 3),
        ([("api", 81, 0.02, 0.1, True)], 3),
        ([("api", 80, 0.01, 0.1, True), ("api", 9090, 1, 1, True)], 0),
        ([("api", 80, 0.01, 0.1, True), ("dns", 53, 1, 1, False)], 0),
        ([("api", 80, 0.01, 0.1, False), ("dns", 53, 1, 1, False)], 3),
    ],
)
def test_slower(after, expected):
    before = serving(("api", 80, 0.01, 0.1, True), ("dns", 53, 0.001, 0.002, False))
    assert code("slower=20%", serving(*after), before) == expected


@pytest.mark.parametrize(
    ("words", "summary", "earlier", "error"),
    [
        ("LokWait", HEALTHY, None, "did you mean 'LockWait'?"),
        ("slower=20%", HEALTHY, None, "slower=20% needs --compare"),
        ("any", HEALTHY.model_copy(update={"partial": True}), None, "this trace is partial"),
        ("slower=20", HEALTHY, HEALTHY, "write it as slower=20%"),
        ("slower=-5%", HEALTHY, HEALTHY, "write it as slower=20%"),
        ("slower=20%", HEALTHY, HEALTHY, "no workload has calls in both"),
        (
            "LockWait",
            HEALTHY.model_copy(update={"checked": ["OomKill"]}),
            None,
            "data for LockWait",
        ),
        ("any", HEALTHY.model_copy(update={"checked": []}), None, "nothing could be checked"),
        ("own", HEALTHY.model_copy(update={"pods": []}), None, "none of its session's own pods"),
    ],
)
def test_what_cannot_be_judged_never_passes(words, summary, earlier, error):
    with pytest.raises(CommandError, match=error):
        code(words, summary, earlier)


def test_the_command_prints_its_result_and_then_exits_with_3(tmp_path):
    (tmp_path / "summary.json").write_bytes(TROUBLED.text())
    command = [FLEETTRACE, "analyze", tmp_path / "summary.json", "--fail-on=any", "-o=json"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout[0]) == (3, "{")
    assert done.stderr == f"Failed by --fail-on: CpuThrottled: {TROUBLED.findings[0].message}\n"
