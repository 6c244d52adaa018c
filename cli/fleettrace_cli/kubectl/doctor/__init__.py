"""`kubectl fleettrace doctor`: checks an installation, and says how to fix what is wrong.

printing.py      Prints the checks as they are made.
checks.py        Runs the checks in order, and records the test sessions.
installation.py  The checks that only read the Helm release's objects.
allowance.py     Says what the namespace may do: its scope and its limits.
alerts.py        Says what became of the last alerts.
prometheus.py    Checks that the Prometheus operator takes up the objects that are meant for it.
results.py       The result of a check.
"""
