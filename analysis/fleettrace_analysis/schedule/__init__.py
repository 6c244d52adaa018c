"""Turns scheduling events into a stream of what each thread did, and consumes that stream.

schedules.py     Reads the trace, and joins the parts below for each machine.
_events.py       Decodes the events, and sorts them.
_intervals.py    Follows each thread, and makes the stream.
_consumer.py     What every consumer of the stream has.
_throttling.py   The first consumer. It tells the others which waits were throttling.
_sums.py         Adds up each owner's times.
_pairs.py        Adds up who waited behind whom.
_watch.py        Passes the intervals of chosen pods and times to a Watcher.
watcher.py       Keeps those for the requests.
owners.py        Says whose thread a thread is.
"""
