"""Tells the reader of a trace with scope: Namespace where a finding reaches beyond it."""

from fleettrace.summary import Finding
from fleettrace_common.sources import scoping

ASK = "Ask the cluster's admin"


def advise(it: Finding) -> None:
    if ASK in it.advice:
        return
    if it.kind == "SlowPeer" and "/" not in (it.culprit or ""):
        it.advice = (
            "That address is another namespace's, is outside the cluster, or never answered. Ask "
            "its owner to look, and set a timeout."
        )
    elif not it.pod or scoping.is_hidden(it.culprit or ""):
        it.advice += f" {ASK}, who can see all of {it.node}."
