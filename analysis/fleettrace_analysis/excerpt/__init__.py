"""Cuts some nodes, or a range of time, out of a trace. The result is a whole trace again.

choice.py   Turns what the user asked for into machines and times.
packets.py  Reads the packets of those machines.
edges.py    Finds what lies outside the range, but is needed to show what lies inside.
joining.py  Lets the traces of a session's several hosts share one file.
label.py    Says what an excerpt has, and what the whole trace's summary was.
writer.py   Writes the excerpt.
"""
