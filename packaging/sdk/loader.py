"""Loads the `fleettrace` package from the folder in which the SDK's wheel keeps it.

The wheel installs this file as fleettrace.py. Python prefers a package to a module of the same
name, so the whole `fleettrace` distribution takes over for as long as it is installed too. Unlike
a .pth file, this also works after `pip install --target`.
"""

import importlib.machinery
import importlib.util
import os
import sys

_folder = os.path.join(os.path.dirname(__file__), "_fleettrace_sdk")  # noqa: PTH118, PTH120 - pathlib is slow to load
_spec = importlib.machinery.PathFinder.find_spec(__name__, [_folder])
if not (_spec and _spec.loader):
    raise ImportError(f"{_folder} is missing; install fleettrace-sdk again")
sys.modules[__name__] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sys.modules[__name__])
