"""The operator. It turns each TraceSession into a host pod, routes for the agents, and a status.

Start at handlers.py, which has everything that the operator reacts to. Its handlers tell
controller.py, whose work queues run the reconcilers in session/ and agents/.
"""
