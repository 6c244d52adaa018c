"""Tells the reader of a trace with scope: Namespace where a finding reaches beyond it."""

from fleettrace.summary import Finding
from fleettrace_common.sources import scoping

ASK = "Ask the cluster's admin"


def advise(it: Finding) -> None:
    if ASK in it.advice:
        return
    if it.kind == "SlowPeer" and "/" not in (it.culprit or ""):
        it.advice += " A peer in another namespace is never in this trace, and has no name."
    elif not it.pod or scoping.is_hidden(it.culprit or ""):
        it.advice += f" {ASK}, who can see all of {it.node}."
