"""The small HTTP APIs by which the operator, or `fleettrace run`, steers relays and hosts."""

RELAY_ROUTES = "/v1/routes"
HOST_PROGRESS = "/v1/progress"
HOST_JOB = "/v1/job"
HOST_REPORT = "/v1/report"
HOST_TRIGGERS = "/v1/triggers"
HOST_STOP = "/v1/stop"
HOST_TIMELINE = "/v1/timeline"

KEY_HEADER = "Fleettrace-Key"
"""In which the plugin shows the operator a session's status.download.key."""
