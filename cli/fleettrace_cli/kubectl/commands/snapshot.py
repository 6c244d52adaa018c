"""`kubectl fleettrace snapshot` asks a Ring session for a snapshot, and downloads it."""

from __future__ import annotations

import argparse
import shlex
import time
from typing import TYPE_CHECKING

from fleettrace_cli.errors import CommandError
from fleettrace_cli.kubectl import shared_flags

if TYPE_CHECKING:
    from fleettrace.api.status import Artifact, Status
    from fleettrace_cli.kubectl.finder import Finder
    from fleettrace_cli.kubectl.sessions import Session

_OTHER_HOSTS_TIME = 60.0
"""The seconds to wait for the rest of a snapshot, once one of several hosts has stored its part."""


def add_flags(flags: argparse.ArgumentParser) -> None:
    shared_flags.add_session(flags)
    shared_flags.add_detach(flags)
    shared_flags.add_to(flags)
    shared_flags.add_dry_run(flags)
    shared_flags.add_output(flags)


def run(args: argparse.Namespace) -> int:
    from fleettrace_cli.kubectl import finder

    with finder.finding(args) as find:
        return _snapshot(args, find, find.session(args.session))


def _snapshot(args: argparse.Namespace, find: Finder, session: Session) -> int:
    from fleettrace.api.status import Phase, snapshots_in
    from fleettrace_cli import output
    from fleettrace_cli.kubectl import progress, saving

    spec, before = session.body["spec"], session.status
    if spec["mode"] != "Ring":
        raise CommandError(f"{session} is no Ring. It keeps everything: `stop` it to get its trace")
    if before.phase is not Phase.RECORDING:
        raise CommandError(f"{session} does not record. {output.headline(before)}")
    if args.dry_run != "client":
        raised = {"snapshotRequests": spec.get("snapshotRequests", 0) + 1}
        session.change(raised, dry_run=args.dry_run == "server")
    if args.detach or args.dry_run != "none":
        return progress.print_change(args, session, "snapshot requested")
    name = next((it["name"] for it in spec.get("triggers", []) if it["type"] == "Manual"), "manual")

    def new_snapshot(status: Status) -> list[Artifact]:
        new = [it for it in status.artifacts if it.trigger == name and it not in before.artifacts]
        return snapshots_in(new)[-1] if new else []

    def refusals(status: Status) -> int:
        skipped = sum(it.reason == "SnapshotSkipped" for it in status.nodes.problems)
        return skipped + sum(it.ignored for it in status.triggers or () if it.name == name)

    def is_whole(status: Status) -> bool:
        recording = {it.number for it in status.hosts or () if it.phase is Phase.RECORDING}
        return recording <= {it.host for it in new_snapshot(status)}

    status = progress.follow(
        session, "", lambda it: bool(new_snapshot(it)) or refusals(it) > refusals(before)
    )
    if new_snapshot(status) and not is_whole(status):
        deadline = time.monotonic() + _OTHER_HOSTS_TIME
        status = progress.follow(
            session, "", lambda it: is_whole(it) or time.monotonic() > deadline
        )
    if files := new_snapshot(status):
        saving.save_trace(args, find.with_files(session, files))
        return 0
    if status.phase.finished:
        return 0 if saving.save_result(args, find, session) else 1
    raise CommandError(
        f"there is no snapshot: the trigger {name} is in its cooldown or past its maxCount, or "
        f"the store is behind; see `{shlex.join(find.cluster.command('status', session.name))}`"
    )
