"""The host: fleettrace's `traced`, and the job that runs it for one TraceSession."""
