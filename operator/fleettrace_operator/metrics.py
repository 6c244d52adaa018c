"""The operator's Prometheus metrics."""

from prometheus_client import Counter, Gauge

LEADER = Gauge("fleettrace_operator_leader", "Whether this replica leads")
SESSIONS = Gauge("fleettrace_sessions", "TraceSessions, as the leader has them", ["phase"])
FINISHED = Counter("fleettrace_sessions_finished", "Sessions that ended", ["phase", "degraded"])
API_REQUESTS = Counter(
    "fleettrace_operator_api_requests", "Answers of the API server", ["method", "code"]
)
DOWNLOADED = Counter("fleettrace_operator_downloaded_bytes", "Passed from stores to the plugin")
TASK_FAILURES = Counter(
    "fleettrace_operator_task_failures", "Unexpected errors in the operator's background work"
)
ALERT_REQUESTS = Counter("fleettrace_operator_alert_requests", "Answers to Alertmanager", ["code"])
ALERTS = Counter("fleettrace_operator_alerts", "Alerts, by what became of them", ["result"])
NOTIFICATIONS = Counter(
    "fleettrace_operator_notifications", "Notifications to webhooks", ["webhook", "result"]
)
ASKED = Counter(
    "fleettrace_operator_asked", "TraceQuestions and TraceDeletions that ended", ["kind", "phase"]
)

# Prometheus sees a counter's first increase only if it has seen the counter at 0.
for _phase in ("Succeeded", "Failed"):
    for _degraded in ("true", "false"):
        FINISHED.labels(_phase, _degraded)
    for _kind in ("TraceQuestion", "TraceDeletion"):
        ASKED.labels(_kind, _phase)
for _code in (200, 400, 401, 413, 503):
    ALERT_REQUESTS.labels(_code)
for _result in ("matched", "repeated", "unmatched", "resolved", "postponed", "dropped"):
    ALERTS.labels(_result)
