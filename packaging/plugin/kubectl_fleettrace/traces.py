"""`fleettrace.traces`, for an environment that has the plugin and not the whole distribution."""

import importlib
import sys

from kubectl_fleettrace import _choose_modules

_choose_modules()
importlib.import_module("fleettrace_cli")  # The first import settles which copy is used.
sys.modules[__name__] = importlib.import_module("fleettrace.traces")
