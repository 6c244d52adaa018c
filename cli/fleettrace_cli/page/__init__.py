"""Renders a summary as one HTML page, which has no script and loads nothing.

document.py     Puts the sections together.
triggers.py     The triggers that fired.
findings.py     The findings, the calls, and what was checked.
requests.py     The slowest requests.
flame_graphs.py Each workload's profile.
pods.py         Where the pods' time went, and what they waited for.
nodes.py        The nodes' load, and how good their data is.
plots.py        Draws a finding's evidence over time.
heat_map.py     Draws a row of cells for each node or service.
charts.py       Draws rows of bars, and a time axis.
elements.py     Tables, legends and folds.
kinds.py        Names the kinds of finding.
style.css       The colours, and the layout for wide and for narrow screens.
"""

from fleettrace_cli.page.document import render

__all__ = ["render"]
