"""The time and the memory to make a trace's tables, beside its analysis, and the time of a query.

The trace is that of the `analysis` benchmark, repeated until its tables have at least ten million
intervals. The times to make them leave out the start of Python. A query's time is that of the whole
command `fleettrace query`, once the tables are in the cache.
"""

import asyncio
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import analysis
from benchmarks.measuring import MB, medians
from fleettrace_cli.analyze import files
from tests.analysis import large
from tests.support.daemons import FLEETTRACE

REPEATS = 3
INTERVALS = 10**7

_FIRST_SIZE = 2 * MB
_GROUPING = "select node, workload, state, sum(seconds) from intervals group by all"
_WRITE = """
import json, pathlib, sys, time
from benchmarks.measuring import peak_mib
from fleettrace.summary import Summary
from fleettrace_analysis.tables.writer import write
trace, summary, directory = map(pathlib.Path, sys.argv[1:])
summary, began = Summary.model_validate_json(summary.read_bytes()), time.process_time()
write([(trace, None)], summary, directory)
print(json.dumps([time.process_time() - began, peak_mib("self")]))
"""


def _query(trace: Path, sql: str) -> list[dict[str, float]]:
    return json.loads(subprocess.check_output([FLEETTRACE, "query", trace, sql, "-o", "json"]))


def _intervals(trace: Path) -> float:
    return _query(trace, "select count(*) as n from intervals")[0]["n"]


def _making(trace: Path, summary: Path) -> dict[str, float]:
    _, its_seconds, its_peak = analysis.measured(trace)
    with tempfile.TemporaryDirectory() as directory:
        command = [sys.executable, "-c", _WRITE, trace, summary, directory]
        seconds, peak = json.loads(subprocess.check_output(command))
        size = sum(it.stat().st_size for it in Path(directory).iterdir())
    return {
        "MB of trace": trace.stat().st_size / MB,
        "MB of tables": size / MB,
        "CPU-seconds to make them": seconds,
        "times the analysis's time": seconds / its_seconds,
        "MiB to make them": peak,
        "times the analysis's memory": peak / its_peak,
    }


def _asking(trace: Path) -> dict[str, float]:
    began = time.monotonic()
    _query(trace, _GROUPING)
    return {"seconds for a grouping query": time.monotonic() - began}


def _print(figures: dict[str, float]) -> None:
    for name, value in figures.items():
        print(f"  {name}: {value:.2f}", flush=True)


def _print_making(trace: Path, repeats: int) -> None:
    (summary := trace.with_name("summary.json")).write_bytes(files.summary_of(trace).text())
    _print(medians(lambda: _making(trace, summary), repeats))


def main() -> None:
    if os.geteuid():
        raise SystemExit("recording the kernel needs root")
    packets = asyncio.run(analysis.record())
    with tempfile.TemporaryDirectory() as directory:
        os.environ["FLEETTRACE_CACHE"] = directory
        trace, size = Path(directory, "trace"), _FIRST_SIZE
        while (
            count := _intervals(analysis.write(trace, packets, size, compress=True))
        ) < INTERVALS:
            size = int(1.02 * trace.stat().st_size * INTERVALS / count)
        print(f"{count / 1e6:.1f} million intervals:", flush=True)
        _print_making(trace, REPEATS)
        _print(medians(lambda: _asking(trace), REPEATS))
        print("1,000 made-up nodes of 110 pods:", flush=True)
        _print_making(large.write(trace, 1000, seconds=1), 1)


if __name__ == "__main__":
    main()
