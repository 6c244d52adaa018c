"""Writes a trace as tables, in Parquet files, for queries.

schema.py      Declares the tables and their columns. It needs no compiled code.
writer.py      Reads the traces, and has the parts below fill the tables.
listed.py      The tables `pods` and `findings`, which have what a summary lists.
schedule.py    The tables `intervals` and `threads`.
_intervals.py  Consumes the stream of intervals for those two.
calls.py       The table `calls`.
_calls.py      Turns each batch of calls into rows.
peers.py       Says who was at the other end of a call.
spans.py       The table `spans`.
samples.py     The table `samples`.
counters.py    The table `counters`.
_counters.py   Finds the counters' values among the packets.
clock.py       Puts a machine's times on the trace's clock.
parquet.py     Writes one table's file while its rows are made.
_cells.py      Holds rows of numbers for compiled code.
"""
