"""The operator: from TraceSessions to host pods, routes and status."""
