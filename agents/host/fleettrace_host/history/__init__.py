"""Fetches the histories that the nodes of a session with spec.keep hold for it.

histories.py     Freezes them all, and writes the wanted ones into a trace.
replay.py        Turns one node's history into packets, as if they were arriving now.
clock_notes.py   The clock measurements that stay with a history, whichever host has made them.
port.py          Talks to one relay.
"""
