"""Answers TraceQuestions, and carries out TraceDeletions.

desk.py         Watches both kinds, and takes each from Pending to its end.
catalog.py      Finds the traces that the stores have for a namespace.
layout.py       Reads a store's paths, and groups the files of several hosts into traces.
allowance.py    Tells a namespace its limits.
answer_pods.py  Runs the pods that make answers, as their namespaces' turns come.
kept.py         Finds the answers that the store has kept, and bounds them.
deleting.py     Deletes a trace, with all that was made from it.
refusal.py      The error that ends a question.
"""
