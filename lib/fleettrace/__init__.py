"""What fleettrace's parts share: the API, the plan, Perfetto's IPC and the producer library."""

__version__ = "0.1.0"
