"""Any file gives a TraceError, or a summary that can be stored and read back, and tables."""

import contextlib

from fleettrace.summary import Summary
from fleettrace_analysis.analyze import TraceError, analyze, as_pprof
from fleettrace_analysis.tables.writer import write
from tests.fuzz import mutations, traces

mutate = mutations.of_protobuf

SEEDS = traces.SEEDS


def check(data):
    for path in traces.files(data):
        with contextlib.suppress(TraceError):
            summary = analyze(path)
            assert Summary.model_validate_json(summary.text()) == summary
            if summary.profiles:
                assert as_pprof(path)
            write([(path, None)], summary, traces.FOLDER / "tables")
