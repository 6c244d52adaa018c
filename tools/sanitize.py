"""Runs the compiled modules' tests, and then each fuzzer, under ASan and UBSan.

Arguments that are not listed here go to pytest.
"""

import argparse
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from tools import sanitized_build
from tools.sanitized_build import ROOT

_TESTS = (
    "tests/analysis",
    "tests/host/test_clock_alignment.py",
    "tests/host/test_packets.py",
    "tests/host/test_sequences.py",
    "tests/integration/test_daemons.py",
    "tests/lib/test_shared_memory.py",
    "tests/otlp",
    "tests/probes/test_calls.py",
    "tests/probes/test_ftrace_decoding.py",
    "tests/probes/test_scope.py",
    "tests/probes/test_slow_calls.py",
    "tests/relay",
    "tests/sdk",
    # ASan's allocator can stay locked in the child of a process that has threads.
    "--ignore=tests/sdk/test_forks.py",
    "--deselect=tests/sdk/test_relayed.py::test_a_forked_child_is_a_producer_of_its_own",
    # ASan cannot start within a host's limit of memory.
    "--deselect=tests/analysis/test_large.py::test_a_small_crafted_file_stays_within_a_hosts_memory",
    # It measures how the kernel shares a CPU, which the other tests disturb.
    "--ignore=tests/analysis/test_real_traces.py",
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m tools.sanitize", description=__doc__)
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, help="processes at once")
    parser.add_argument("--fuzz-seconds", type=int, default=5, help="for each target; 0 for none")
    options, for_pytest = parser.parse_known_args()
    targets = sorted(it.stem for it in ROOT.glob("tests/fuzz/targets/[a-z]*.py"))
    with sanitized_build.environment(options.jobs) as env:
        pytest = [sys.executable, "-m", "pytest", "-q", f"-n{options.jobs}", *for_pytest, *_TESTS]
        passed = {"tests": not subprocess.run(pytest, env=env, cwd=ROOT, check=False).returncode}
        if seconds := options.fuzz_seconds:
            with ThreadPoolExecutor(options.jobs) as pool:
                results = pool.map(lambda it: _fuzz(it, seconds, env), targets)
                passed.update(zip(targets, results, strict=True))
    if failed := [name for name, it in passed.items() if not it]:
        sys.exit(f"These failed on the sanitized build: {', '.join(failed)}")
    print("The sanitized build is clean.")


def _fuzz(target: str, seconds: int, env: dict[str, str]) -> bool:
    """Print libFuzzer's last figures, or all that it said if it found a fault."""
    command = [sys.executable, "-m", "tests.fuzz.fuzzer", target, f"-max_total_time={seconds}"]
    done = subprocess.run(
        command,
        env=env,
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        check=False,
    )
    figures = [it for it in done.stdout.splitlines() if "\tDONE" in it]
    passed = bool(figures) and not done.returncode
    print(f"{target}: {figures[-1] if passed else done.stdout}", flush=True)
    return passed


if __name__ == "__main__":
    main()
