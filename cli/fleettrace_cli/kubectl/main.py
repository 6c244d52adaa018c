"""What each of the plugin's commands does. As in kubectl, every error exits with 1."""

import argparse
import contextlib
import os
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from fleettrace.api.base import SpecError
from fleettrace.api.status import Artifact, Phase, Status
from fleettrace_cli.kubectl import cluster, doctor, drafting, fetching, flags, showing, viewing
from fleettrace_cli.kubectl.cluster import Cluster, PluginError
from fleettrace_cli.kubectl.following import follow
from fleettrace_cli.kubectl.sessions import Session

_INTERRUPTED = 128 + signal.SIGINT


def main() -> int:
    args = flags.parsers()[""].parse_args(sys.argv[1:] or ["--help"])
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        if args.command in _ON_A_SESSION:
            with _connected(args) as api:
                return _ON_A_SESSION[args.command](args, Session.named(api, args.session))
        return {"record": _record, "open": _open, "doctor": _doctor}[args.command](args)
    except (PluginError, SpecError) as error:
        showing.say(f"error: {error}")
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED


def _connected(args: argparse.Namespace) -> contextlib.AbstractContextManager[Cluster]:
    if not shutil.which("kubectl"):
        raise PluginError("kubectl is not on PATH")
    return cluster.connected(flags.for_kubectl(args), args.namespace)


def _record(args: argparse.Namespace) -> int:
    manifest = drafting.manifest(args, lambda: _connected(args))
    metadata = manifest["metadata"]
    if args.namespace and metadata.setdefault("namespace", args.namespace) != args.namespace:
        raise PluginError(f"--namespace: the file's session is in {metadata['namespace']}")
    args.namespace = metadata.get("namespace")
    if args.dry_run == "client":
        showing.emit(manifest, args.output or "yaml")
        return 0
    if args.to and not args.to.is_dir() and not os.access(args.to.parent, os.W_OK):
        raise PluginError(f"--to: cannot write into {args.to.parent}")
    with _connected(args) as api:
        session = Session.create(api, manifest, dry_run=args.dry_run == "server")
        if args.detach or args.dry_run == "server":
            return _tell(args, session, "created")
        showing.say(f"{session} created")
        try:
            follow(session, "Ctrl-C stops it, and keeps the trace.")
        except KeyboardInterrupt:
            showing.say("Stopping. Ctrl-C again leaves it to finish by itself.")
            session.change({"stop": True})
            follow(session, "")
        return _conclude(args, session)


def _attach(args: argparse.Namespace, session: Session) -> int:
    follow(session, "Ctrl-C leaves it running.")
    return _conclude(args, session)


def _conclude(args: argparse.Namespace, session: Session) -> int:
    if session.status.phase is Phase.FAILED:
        if args.output:
            showing.emit(session.body, args.output)
        return 1
    with contextlib.suppress(PluginError):
        showing.say(showing.nodes(session.report(), 20))
    (path,) = _save(args, session, [fetching.choose(session, None)])
    showing.say(f"To see it: kubectl fleettrace open {path}")
    return 0


def _stop(args: argparse.Namespace, session: Session) -> int:
    if args.dry_run != "client":
        session.change({"stop": True}, dry_run=args.dry_run == "server")
    return _tell(args, session, "stopped")


def _snapshot(args: argparse.Namespace, session: Session) -> int:
    spec, before = session.body["spec"], session.status
    if spec["mode"] != "Ring":
        raise PluginError(f"{session} is no Ring. It keeps everything: `stop` it to get its trace")
    if before.phase is not Phase.RECORDING:
        raise PluginError(f"{session} does not record. {showing.headline(before)}")
    if args.dry_run != "client":
        raised = {"snapshotRequests": spec.get("snapshotRequests", 0) + 1}
        session.change(raised, dry_run=args.dry_run == "server")
    if args.detach or args.dry_run != "none":
        return _tell(args, session, "snapshot requested")
    name = next((it["name"] for it in spec.get("triggers", []) if it["type"] == "Manual"), "manual")

    def news(status: Status) -> list[Artifact]:
        return [it for it in status.artifacts if it.trigger == name and it not in before.artifacts]

    def refusals(status: Status) -> int:
        skipped = sum(it.reason == "SnapshotSkipped" for it in status.nodes.problems)
        return skipped + sum(it.ignored for it in status.triggers or () if it.name == name)

    status = follow(session, "", lambda it: bool(news(it)) or refusals(it) > refusals(before))
    if news(status):
        _save(args, session, news(status)[-1:])
        return 0
    if status.phase.finished:
        return _conclude(args, session)
    raise PluginError(
        f"there is no snapshot: the trigger {name} is in its cooldown or past its maxCount, or "
        f"the store is behind; see `kubectl fleettrace status {session.name}`"
    )


def _status(args: argparse.Namespace, session: Session) -> int:
    status, report = session.status, None
    try:
        report = session.report() if status.start_time else None
    except PluginError as error:
        showing.say(f"warning: no figures by node: {error}")
    if args.output:
        shown = status.model_copy(update={"download": None}).to_json()
        showing.emit({"status": shown, "report": report and report.to_json()}, args.output)
        return 0
    problems = report.problems if report else status.nodes.problems
    lines = [showing.headline(status), *showing.details(status)]
    print(showing.printable("\n".join([*lines, *(f"Degraded: {it}" for it in problems)])))
    if report:
        print(f"\n{showing.nodes(report)}")
    return 0


def _get(args: argparse.Namespace, session: Session) -> int:
    chosen = fetching.choose(session, args.snapshot)
    if args.all and args.to and not args.to.is_dir():
        raise PluginError("--to: with --all it must be a directory")
    _save(args, session, session.status.artifacts if args.all else [chosen])
    return 0


def _open(args: argparse.Namespace) -> int:
    ui = args.ui or (None if args.public_ui else viewing.installed_ui())
    with tempfile.TemporaryDirectory(prefix="fleettrace-") as directory:
        if not (trace := Path(args.session)).is_file():
            if trace.suffix == ".pftrace":
                raise PluginError(f"there is no file {trace}")
            with _connected(args) as api:
                session = Session.named(api, args.session)
                chosen = fetching.choose(session, args.snapshot)
                trace = fetching.save(session, chosen, Path(directory))
        viewing.show(trace, ui, args.port, browse=not args.no_browser)
    return 0


def _doctor(args: argparse.Namespace) -> int:
    checks = []
    with _connected(args) as api, contextlib.closing(doctor.examine(api)) as examination:
        for check in examination:
            checks.append(check)
            if not args.output:
                cure = f"\n{'':8}To mend it: {check.cure}" if check.cure else ""
                line = f"{check.result:8}{check.check}: {check.found}{cure}"
                print(showing.printable(line), flush=True)
    if args.output:
        showing.emit({"checks": [it._asdict() for it in checks]}, args.output)
    return int(any(it.result == doctor.FAILED for it in checks))


def _save(args: argparse.Namespace, session: Session, artifacts: list[Artifact]) -> list[Path]:
    paths = [fetching.save(session, it, args.to) for it in artifacts]
    if args.output:
        files = [
            {"file": str(path), **it.to_json()} for path, it in zip(paths, artifacts, strict=True)
        ]
        showing.emit({"session": session.name, "files": files}, args.output)
    else:
        print(*paths, sep="\n", flush=True)
    return paths


def _tell(args: argparse.Namespace, session: Session, done: str) -> int:
    if args.output:
        showing.emit(session.body, args.output)
    else:
        suffix = {"none": "", "client": " (dry run)", "server": " (server dry run)"}[args.dry_run]
        print(f"{session} {done}{suffix}")
    return 0


_ON_A_SESSION: dict[str, Callable[[argparse.Namespace, Session], int]] = {
    "attach": _attach,
    "stop": _stop,
    "snapshot": _snapshot,
    "status": _status,
    "get": _get,
}
