"""Turns evidence into findings.

checks/       One file for each kind of finding.
base.py       What a check is, and what checks share.
parts.py      Gives the parts of a long recording over which a trouble is judged.
cpu_load.py   Says whether a node had more work than CPUs.
blocking.py   Says what a pod's uninterruptible sleep was for.
limits.py     Words the advice about a limit.
plots.py      Makes the plots with which a reader can check a finding.
ranking.py    Runs the checks, and adds what the requests lost.
replicas.py   Joins the replicas that have the same trouble, and sorts.
snapshot.py   Puts first what a snapshot's trigger was about, and says when each trouble was.
changes.py    Compares that pod with its quiet time earlier.
verdicts.py   Says which kind a chain of waits stands for.
slow_calls.py Decides which explained calls are a trouble.
delays.py     Words the finding about those.
scoped.py     Says where a finding reaches beyond a trace of one namespace.
wording.py    Writes numbers, and names threads.
"""
