"""Prints each case's first finding, and whether it is right, wrong or missed."""

import argparse
import os
import sys
from collections import Counter
from pathlib import Path

from e2e.cluster import chart, lifecycle
from e2e.cluster.layout import ROOT
from e2e.incidents import controls, networks, postmortems, resources, scoring, waits  # noqa: F401
from e2e.incidents.scoring import CASES, MISSED, RIGHT, WRONG


def main():
    flags = argparse.ArgumentParser(prog="python -m e2e.incidents", description=__doc__)
    flags.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}")
    flags.add_argument("--to", type=Path, default=ROOT / "build/incidents", help="for the traces")
    flags.add_argument("--tenant", action="store_true", help="record with scope: Namespace")
    args = flags.parse_args()
    if unknown := [it for it in args.names if it not in CASES]:
        flags.error(f"there is no case {unknown[0]}")
    if not lifecycle.running():
        return "Run `make cluster` first."
    lifecycle.remember()
    os.environ["PATH"] += f":{Path(sys.executable).parent}"
    chart.ensure()
    args.to.mkdir(parents=True, exist_ok=True)
    verdicts = {"Incidents": Counter(), "Controls": Counter()}
    for case in map(CASES.get, args.names or CASES):
        findings = scoring.record(case, args.to, as_tenant=args.tenant)
        verdict = case.verdict(findings)
        verdicts["Incidents" if case.kind else "Controls"][verdict] += 1
        said = f"{findings[0].kind}: {findings[0].message}" if findings else "Nothing found."
        print(f"{verdict:6} {case.name} ({case.kind or 'healthy'})\n       {said}", flush=True)
    for group, it in verdicts.items():
        print(f"{group}: {it[RIGHT]} right, {it[MISSED]} missed, {it[WRONG]} wrong")
    return "A finding was wrong." if any(it[WRONG] for it in verdicts.values()) else None


sys.exit(main())
