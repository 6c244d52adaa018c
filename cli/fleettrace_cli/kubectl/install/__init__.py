"""`kubectl fleettrace install`: installs fleettrace in a cluster, or upgrades it.

steps.py          Finds the release, checks the cluster, prepares it, and has helm apply the chart.
helm.py           Runs helm.
storage.py        Checks that the bundled store's claim can get a volume.
architectures.py  Checks that the image fits the nodes.
readiness.py      Waits for the release's pods, for as long as they make progress.
agents.py         Finds the agents that an upgrade has not replaced, and what holds them back.
"""
