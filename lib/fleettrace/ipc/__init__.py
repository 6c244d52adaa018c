"""Perfetto's IPC protocol. A channel carries frames, and each frame is a call or a reply."""

MAX_NAME = 256
"""The longest name of a machine, a producer or a data source."""
