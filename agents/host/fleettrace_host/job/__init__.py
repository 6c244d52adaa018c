"""The host of one TraceSession: wait for its nodes, record, and store the trace with a report."""
