"""Runs SQL over a trace's tables, with DuckDB. It needs no compiled code of fleettrace's.

tables.py  Opens the tables that are in a folder.
cache.py   Keeps each trace's tables in the user's cache folder.
local.py   Makes the tables of a file on this machine.
flags.py   The flags that `query` has in both programs.
output.py  Runs a query, and prints its answer or the list of the tables.
forms.py   Formats rows for a terminal, as CSV and as JSON.
"""
