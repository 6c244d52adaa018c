"""The relay's Prometheus metrics, which cover the whole agent."""

from prometheus_client import Counter, Gauge

PRODUCERS = Gauge("fleettrace_relay_producers", "Connected producers, the probes among them")
ROUTES = Gauge("fleettrace_relay_routes", "Hosts to relay to", ["state"])
QUEUED = Gauge("fleettrace_relay_queued_bytes", "Data that hosts have not acknowledged")
KEPT = Gauge("fleettrace_relay_history_bytes", "Memory that the sessions' histories use")
FORWARDED = Counter("fleettrace_relay_forwarded_bytes", "Data queued for hosts")
DROPPED = Counter("fleettrace_relay_dropped_bytes", "Data dropped because a queue was full")
CUTS = Counter("fleettrace_relay_link_cuts", "Connections that a link has lost")
