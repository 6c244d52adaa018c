"""The compiled loops. Everything else about the package is in pyproject.toml."""

from Cython.Build import cythonize
from setuptools import Extension, setup

LOOPS = [
    Extension("fleettrace._sink", ["lib/fleettrace/_sink.py"]),
    Extension("fleettrace.sdk._encoding", ["lib/fleettrace/sdk/_encoding.py"]),
    Extension("fleettrace.sdk._events", ["lib/fleettrace/sdk/_events.py"]),
    Extension("fleettrace.shm._writing", ["lib/fleettrace/shm/_writing.py"]),
    Extension("fleettrace.shm._reading", ["lib/fleettrace/shm/_reading.py"]),
    Extension("fleettrace_host._packets", ["agents/host/fleettrace_host/_packets.py"]),
    Extension(
        "fleettrace_probes.ftrace._decoder", ["agents/probes/fleettrace_probes/ftrace/_decoder.py"]
    ),
]

setup(ext_modules=cythonize(LOOPS, build_dir="build/cython", include_path=["lib"]))  # type: ignore[no-untyped-call]
