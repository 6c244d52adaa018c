"""Explains the calls that k8s.calls has recorded.

records.py   Reads the calls, each with the pod that it belongs to.
services.py  Counts each service's calls, and keeps a sample of them.
episodes.py  In a long trace, also samples the parts in which a service was slow.
analysis.py  Chooses which of them to explain, and puts the results together.
nearby.py    Keeps the calls that went on at the same times as the chosen ones.
threads.py   What one thread did, from a Watcher.
walk.py      Follows a call's time backwards, from thread to thread and from node to node.
"""
