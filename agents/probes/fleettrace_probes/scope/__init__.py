"""Keeps a session with scope: Namespace to that namespace, before anything leaves the node.

config.py     Says which namespace a data source must keep to.
pods.py       Says whose a process is, from its cgroup and the kubelet's symlinks.
census.py     Says whose a task of a kernel event was, even if it has exited since.
addresses.py  Finds the addresses of the namespace's pods.
rules.py      Says which fields of a kernel event can name something.
_censor.py    Applies those rules to the kernel's pages, before they are decoded.
"""
