"""The plugin `kubectl fleettrace`.

main.py             The entry point.
completion.py       The entry point of shell completion.
command_line.py     Builds the parser from the commands.
commands/           The table of commands, and a file for each with its flags.
shared_flags.py     The arguments that several commands have.
cluster_flags.py    The flags that are passed on to kubectl.
install/            The steps of `install`.
doctor/             The checks of `doctor`.
session_builder.py  Turns the flags of `record` into a TraceSession.
listing.py          Fetches the sessions for `list`.
finder.py           Finds the trace that a command names.
traces.py           A stored trace, whose questions are answered here or in the cluster.
local_files.py      Gets a file analysed where the compiled analysis is not installed.
contents.py         Gets the summary, the profile or the tables of a stored trace or a file.
questions.py        Asks the cluster about stored traces.
saving.py           Saves traces where --to says, and prints their paths.
findings.py         Prints a session's findings.
download.py         Downloads one file, and names it.
progress.py         Shows a session's progress.
progress_bar.py     Shows how far the work on a question has come.
sessions.py         Reads and changes one TraceSession.
obstacles.py        Says what keeps a pod from running, and whether that passes by itself.
files.py            Fetches the files of a session or an answer, through the operator.
cluster.py          Sends requests to the API server.
proxy.py            Runs `kubectl proxy`.
"""
