"""The compiled loops. Everything else about the package is in pyproject.toml."""

import os

from Cython.Build import cythonize
from setuptools import Extension, setup

LOOPS = {
    "lib": [
        "fleettrace_common.protobuf._sink",
        "fleettrace.sdk._encoding",
        "fleettrace.sdk._events",
        "fleettrace_common.shm._reading",
        "fleettrace_common.shm._writing",
    ],
    "agents/host": [
        "fleettrace_host.buffer._packets",
        "fleettrace_host.buffer._timestamps",
        "fleettrace_host.spans._packets",
    ],
    "agents/otlp": ["fleettrace_otlp._requests"],
    "agents/probes": [
        "fleettrace_probes.calls._events",
        "fleettrace_probes.calls._files",
        "fleettrace_probes.calls._turns",
        "fleettrace_probes.ftrace._decoder",
        "fleettrace_probes.scope._censor",
    ],
    "analysis": [
        "fleettrace_analysis._packets",
        "fleettrace_analysis._spans",
        "fleettrace_analysis.profiles._samples",
        "fleettrace_analysis.schedule._consumer",
        "fleettrace_analysis.schedule._events",
        "fleettrace_analysis.schedule._intervals",
        "fleettrace_analysis.schedule._pairs",
        "fleettrace_analysis.schedule._sums",
        "fleettrace_analysis.schedule._throttling",
        "fleettrace_analysis.schedule._watch",
        "fleettrace_analysis.survey._readings",
        "fleettrace_analysis.tables._calls",
        "fleettrace_analysis.tables._cells",
        "fleettrace_analysis.tables._counters",
        "fleettrace_analysis.tables._intervals",
    ],
}

# Debugging information would only make the build slower and the image larger.
extensions = [
    Extension(name, [f"{folder}/{name.replace('.', '/')}.py"], extra_compile_args=["-g0"])
    for folder, names in LOOPS.items()
    for name in names
]
setup(
    ext_modules=cythonize(extensions, build_dir="build/cython", include_path=list(LOOPS)),  # type: ignore[no-untyped-call]
    options={"build_ext": {"parallel": str(os.cpu_count() or 1)}},
)
