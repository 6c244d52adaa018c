"""The IPC services that the host offers. Perfetto calls them ports.

endpoints.py           Listens on sockets, and chooses the ports that each one offers.
producer_port.py       Receives a producer's chunks, data sources and answers.
clock_sync_port.py     Receives a relay's system information and clock measurements.
consumer_port.py       Lets a consumer start, stop, read and clone a session.
session_handles.py     Keeps consumers' sessions and their files, attached or detached.
observable_events.py   Sends the replies of ObserveEvents.
service_state.py       Builds the replies of QueryServiceState.
packet_slices.py       Builds the replies of ReadBuffers.
"""
