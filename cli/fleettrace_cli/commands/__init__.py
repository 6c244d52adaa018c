"""The commands of `fleettrace` that are not daemons.

To add one, add a row to ../main.py and a file here. As in a daemon, the file's `main(argv)`
parses the command's own flags and returns the exit code, and its docstring is the --help.

run.py       Records a TraceSession on this machine.
analyze.py   Says what was slow in a trace.
query.py     Runs SQL over a trace's tables.
open.py      Shows a trace in the Perfetto UI.
validate.py  Checks a TraceSession, and prints its TraceConfig.
"""
