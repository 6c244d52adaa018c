"""Guesses the workload of a pod from its name."""

import re

# Kubernetes makes its hashes and random suffixes without vowels, so that they spell no words.
_RANDOM = "[bcdfghjklmnpqrstvwxz2456789]"
_SUFFIX = re.compile(
    rf"-{_RANDOM}{{6,10}}-{_RANDOM}{{5}}"  # A Deployment's.
    rf"|-\d+-{_RANDOM}{{5}}"  # A CronJob's, or an indexed Job's.
    rf"|-{_RANDOM}{{5}}"  # A DaemonSet's, a Job's or a ReplicaSet's.
    r"|-\d+"  # A StatefulSet's.
)
_LONGEST_GENERATED = 63


def guess(pod: str, node: str) -> str:
    if pod.endswith(f"-{node}"):  # A static pod.
        return pod.removesuffix(f"-{node}")
    if found := re.fullmatch(rf"(.+?)(?:{_SUFFIX.pattern})", pod):
        return found[1]
    if len(pod) == _LONGEST_GENERATED:
        # A long name is cut to make room for the suffix, which then follows without a dash.
        return re.sub(rf"(-{_RANDOM}{{1,10}})?{_RANDOM}{{5}}$", "", pod)
    return pod
