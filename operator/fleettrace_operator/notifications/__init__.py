"""Notifying the webhooks in a session's spec.notify of each of its snapshots."""
