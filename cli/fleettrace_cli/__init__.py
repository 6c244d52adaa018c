"""The `fleettrace` command, and the kubectl plugin.

main.py          The entry point of `fleettrace`, with a row for each command.
commands/        The commands of `fleettrace` that are not daemons, one in each file.
kubectl/         The plugin `kubectl fleettrace`.
local.py         Runs a session's daemons on this machine, for `fleettrace run`.
display.py       Prints the progress and result of `fleettrace run`.

Both programs use the rest:

viewer/          Shows a trace in the Perfetto UI.
analyze/         Prints what was slow in a trace.
query/           Runs SQL over a trace's tables.
stored/          Answers questions about a stored trace, here or in a pod.
page/            Renders a summary as one HTML page.
excerpts.py      Cuts out the part of a trace that the flags ask for.
inputs.py        Reads a manifest, and the flags that go with it.
flag_values.py   Parses the values of flags.
output.py        Formats a session's state.
hop_details.py   Words what the figures of a request's hop rest on.
units.py         Formats numbers and names.
compiled.py      Tells whether the compiled analysis is installed.
subprocesses.py  Starts child processes that end when this process does.
running.py       Turns what a command raises into a message and an exit code.
errors.py        The error that ends a command with a message.
chart/           The Helm chart that `kubectl fleettrace install` installs.
"""
