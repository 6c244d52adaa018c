"""The TraceSession API. These models are the one source of the CRD and of its reference page."""
