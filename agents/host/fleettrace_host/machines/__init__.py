"""What the host knows about each machine that sends it data.

machine.py           Identifies a machine, and gives it an id.
stats.py             Counts what one session received from a machine, and what it lost.
clock_alignment.py   Puts a machine's times on the host's clock, and bounds the error.
correction.py        The function, never decreasing, that takes the drift out of those times.
other_clocks.py      Converts times on a machine's other clocks to its boot clock.
trace_clock.py       The clock of the trace: this host's, or with several hosts the session's.
"""
