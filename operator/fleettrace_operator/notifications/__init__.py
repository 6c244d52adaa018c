"""Notifying the webhooks in a session's spec.notify of snapshots and of ignored triggers."""
