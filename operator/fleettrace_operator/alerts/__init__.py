"""Taking Alertmanager's webhook, and firing the Alert triggers of the sessions that it concerns.

Every replica does this, and keeps nothing in memory. The alerts that a session has seen are in its
status, so a repeat is recognised by any replica, after a restart, and under a new host.
"""
