"""The operator's background work for a session that is recording.

tasks.py               Starts and ends the others, and their watches.
late_nodes.py          Adds the nodes and pods that come to match.
late_peers.py          Names the peers that the pods call, and adds their nodes.
k8s_triggers.py        Fires triggers for Events and for containers that end.
k8s_events.py          Sends the hosts the data of the source k8s.events.
k8s_event_entries.py   Turns pods, nodes and Events into that data.
scoped_events.py       Takes out of Events what can name another namespace.
"""
