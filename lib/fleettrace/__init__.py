"""The library that all of fleettrace shares: the API, session planning, IPC and the SDK."""

__version__ = "0.2.0"
