"""Answers questions about a stored trace, with the same code on a laptop and in the cluster.

trace.py    A stored trace: its files, its reports and its summary.
answers.py  Makes the files that answer a question. It needs the compiled analysis.
pod.py      Does that in a pod, straight from the store and into it.
"""
