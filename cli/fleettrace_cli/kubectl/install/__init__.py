"""`kubectl fleettrace install`: installs fleettrace in a cluster, or upgrades it.

steps.py      Finds the release, prepares its namespace and the CRD, and has helm apply the chart.
helm.py       Runs helm.
readiness.py  Waits for the release's pods, for as long as they make progress.
"""
