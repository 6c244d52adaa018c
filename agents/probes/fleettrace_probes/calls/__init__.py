"""The data source k8s.calls: each turn on a TCP connection, from the kernel's events alone.

source.py      Reads the events within a budget, and writes the calls.
budget.py      Decides when the events are off.
setup.py       Chooses the tracepoints, and switches them on and off.
_events.py     Decodes their records, and puts those of all CPUs in order.
_files.py      Finds the sends among the system calls, on a kernel before Linux 6.3.
_turns.py      Pairs the events of each connection into calls.
listeners.py   Reads from /proc which ports listen, and whether their queues overflow.
slices.py      Writes the slowest calls as slices too, for the Perfetto UI.
slow_calls.py  Tells the slow calls that should fire a trigger from long polls.
firings.py     Fires those triggers.
"""
