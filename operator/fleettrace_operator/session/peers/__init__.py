"""Finding the peers that a session's pods call, to record their nodes and to name them.

directory.py   Asks the API server what an address belongs to.
search.py      Follows the connections from pod to pod.
questions.py   Tells a host whose histories a snapshot needs.
"""
