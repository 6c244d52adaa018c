"""From a TraceSession and the nodes that exist to the job of a host. No I/O happens here.

The operator, `fleettrace run` and `fleettrace validate` all plan through this package.
"""
