"""Threads and locks that gevent's and eventlet's monkey-patching cannot change.

Those libraries replace parts of the standard library's modules, before or after the SDK is
imported. The SDK's thread must remain a real one, and must never switch greenlets. So the SDK
loads private copies of the C modules that they change.
"""

import importlib.util
from typing import TYPE_CHECKING, Any


def private_copy(name: str) -> Any:
    spec = importlib.util.find_spec(name)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


if TYPE_CHECKING:
    import _thread
else:
    _thread = private_copy("_thread")

RLock = _thread.RLock
allocate_lock = _thread.allocate_lock
get_ident = _thread.get_ident
local = _thread._local
start_new_thread = _thread.start_new_thread
