"""Shows what was slow in a trace. `fleettrace` and the plugin share this.

flags.py            The flags that `analyze` has in both programs.
files.py            Gets the Summary of a local file. Only this needs the compiled analysis.
parts.py            Puts an excerpt's Summary in relation to the whole trace.
comparison.py       Works out what changed between two Summaries.
fail_on.py          Decides the exit code for --fail-on.
output.py           Prints a Summary or a Comparison in the chosen format.
text.py             Formats a Summary for a terminal.
comparison_text.py  Formats a Comparison for a terminal.
requests_text.py    Formats a Summary's requests and profiles for a terminal.
layout.py           Lays out tables and lists for a terminal.
"""
