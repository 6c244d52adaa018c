"""Runs each of the plugin's commands. As in kubectl, every error exits with code 1."""

import argparse
import contextlib
import os
import posixpath
import shlex
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from fleettrace.api.base import SpecError
from fleettrace.api.status import Artifact, Phase, Status, snapshots_in
from fleettrace.summary import Summary
from fleettrace_cli import compiled
from fleettrace_cli.analyze.files import AnalyzeError, request_in
from fleettrace_cli.kubectl import (
    cluster,
    download,
    excerpts,
    findings,
    flags,
    listing,
    output,
    session_builder,
    viewer,
)
from fleettrace_cli.kubectl.cluster import Cluster, PluginError
from fleettrace_cli.kubectl.doctor import checks, results
from fleettrace_cli.kubectl.install import readiness, steps
from fleettrace_cli.kubectl.install.helm import Helm
from fleettrace_cli.kubectl.progress import follow
from fleettrace_cli.kubectl.sessions import Session

_OTHER_HOSTS_TIME = 60.0
"""The seconds to wait for the rest of a snapshot, once one of several hosts has stored its part."""


def run(args: argparse.Namespace) -> int:
    try:
        if args.command in _ON_A_SESSION:
            with _connected(args) as api:
                return _ON_A_SESSION[args.command](args, Session.named(api, args.session))
        if args.command == "analyze":
            return findings.analyze(args, lambda: _connected(args))
        return _OTHERS[args.command](args)
    except (PluginError, SpecError, AnalyzeError) as error:
        output.say(f"error: {error}")
        return 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _connected(args: argparse.Namespace) -> contextlib.AbstractContextManager[Cluster]:
    if not shutil.which("kubectl"):
        raise PluginError("kubectl is not on PATH")
    return cluster.connected(flags.for_kubectl(args), args.namespace)


def _record(args: argparse.Namespace) -> int:
    manifest = session_builder.manifest(args, lambda: _connected(args))
    metadata = manifest["metadata"]
    if args.namespace and metadata.setdefault("namespace", args.namespace) != args.namespace:
        raise PluginError(f"--namespace: the file's session is in {metadata['namespace']}")
    args.namespace = metadata.get("namespace")
    if args.dry_run == "client":
        output.emit(manifest, args.output or "yaml")
        return 0
    if args.to and not args.to.is_dir() and not os.access(args.to.parent, os.W_OK):
        raise PluginError(f"--to: cannot write into {args.to.parent}")
    with _connected(args) as api:
        session = Session.create(api, manifest, dry_run=args.dry_run == "server")
        if args.detach or args.dry_run == "server":
            return _print_change(args, session, "created")
        output.say(f"{session} created")
        try:
            follow(session, "Ctrl-C stops it, and keeps the trace.", _is_stored)
        except KeyboardInterrupt:
            output.say("Stopping. Ctrl-C again leaves it to finish by itself.")
            session.change({"stop": True})
            follow(session, "", _is_stored)
        return _save_result(args, session)


def _attach(args: argparse.Namespace, session: Session) -> int:
    follow(session, "Ctrl-C leaves it running.", _is_stored)
    return _save_result(args, session)


def _is_stored(status: Status) -> bool:
    return status.report_url is not None


def _save_result(args: argparse.Namespace, session: Session) -> int:
    if session.status.phase is Phase.FAILED:
        if args.output:
            output.emit(session.body, args.output)
        return 1
    with contextlib.suppress(PluginError):
        report = session.report()
        output.say("\n".join([*output.notes(report), output.nodes(report, 20)]))
    path, *others = _save_trace(args, session, trace := download.choose(session, None))
    findings.print_after_recording(session, trace, None if others else path)
    # The file alone does not say which pods are the session's, so its findings could be reordered.
    has_findings = session.status.analysis and session.status.analysis.findings
    by_file = ["kubectl", "fleettrace", "open", str(path)]
    command = findings.open_command(session, trace) if has_findings or others else by_file
    output.say(f"To see it: {shlex.join(command)}")
    return 0


def _stop(args: argparse.Namespace, session: Session) -> int:
    if args.dry_run != "client":
        session.change({"stop": True}, dry_run=args.dry_run == "server")
    return _print_change(args, session, "stopped")


def _snapshot(args: argparse.Namespace, session: Session) -> int:
    spec, before = session.body["spec"], session.status
    if spec["mode"] != "Ring":
        raise PluginError(f"{session} is no Ring. It keeps everything: `stop` it to get its trace")
    if before.phase is not Phase.RECORDING:
        raise PluginError(f"{session} does not record. {output.headline(before)}")
    if args.dry_run != "client":
        raised = {"snapshotRequests": spec.get("snapshotRequests", 0) + 1}
        session.change(raised, dry_run=args.dry_run == "server")
    if args.detach or args.dry_run != "none":
        return _print_change(args, session, "snapshot requested")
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

    status = follow(
        session, "", lambda it: bool(new_snapshot(it)) or refusals(it) > refusals(before)
    )
    if new_snapshot(status) and not is_whole(status):
        deadline = time.monotonic() + _OTHER_HOSTS_TIME
        status = follow(session, "", lambda it: is_whole(it) or time.monotonic() > deadline)
    if files := new_snapshot(status):
        download.warn_of_gaps(session, files)
        _save_trace(args, session, files)
        return 0
    if status.phase.finished:
        return _save_result(args, session)
    raise PluginError(
        f"there is no snapshot: the trigger {name} is in its cooldown or past its maxCount, or "
        f"the store is behind; see `kubectl fleettrace status {session.name}`"
    )


def _status(args: argparse.Namespace, session: Session) -> int:
    status, report = session.status, None
    try:
        report = session.report() if status.start_time else None
    except PluginError as error:
        output.say(f"warning: no figures by node: {error}")
    if args.output:
        shown = status.model_copy(update={"download": None}).to_json()
        output.emit({"status": shown, "report": report and report.to_json()}, args.output)
        return 0
    problems = report.problems if report else status.nodes.problems
    lines = [output.headline(status), *output.details(status)]
    lines += [*(f"Degraded: {it}" for it in problems), *(output.notes(report) if report else ())]
    print(output.printable("\n".join(lines)))
    if report:
        print(f"\n{output.nodes(report)}")
    findings.print_status(session)
    return 0


def _get(args: argparse.Namespace, session: Session) -> int:
    chosen = download.choose(session, args.snapshot)
    if args.all and args.to and not args.to.is_dir():
        raise PluginError("--to: with --all it must be a directory")
    if args.all and excerpts.is_wanted(args):
        raise PluginError("--all: only one trace can be cut at a time; choose it with --snapshot")
    if args.all:
        _save(args, session, session.status.artifacts)
    elif excerpts.is_wanted(args):
        excerpts.require("cut a trace", "Without these flags, `get` downloads the whole of it.")
        summary = findings.stored_summary(session, chosen) if chosen[1:] else None
        path = download.save_excerpt(session, chosen, args.to or Path(), args, summary)
        _print_excerpt(args, session, chosen, path)
    else:
        _save_trace(args, session, chosen)
    return 0


def _open(args: argparse.Namespace) -> int:
    if (trace := Path(args.session)).is_file() or trace.suffix == ".pftrace":
        viewer.show_file(trace, args)
        return 0
    with tempfile.TemporaryDirectory(prefix="fleettrace-") as directory:
        with _connected(args) as api:
            session = Session.named(api, args.session)
            source, summary = _to_open(args, session, Path(directory))
        viewer.show(source, summary, args)
    return 0


def _to_open(
    args: argparse.Namespace, session: Session, directory: Path
) -> tuple[excerpts.Source, Summary | None]:
    chosen = download.choose(session, args.snapshot)
    trace = None if chosen[1:] else download.save(session, chosen[0], directory)
    summary = viewer.if_available(lambda: findings.summary_of(session, chosen, trace, args.request))
    if trace:
        return excerpts.Source([trace]), summary
    if compiled.why_missing():
        return download.fetch_one_host(session, chosen, directory, args, summary), summary
    if summary and args.request and not excerpts.is_wanted(args):
        args.node = sorted({it.node for it in request_in(summary, args.request).hops})
    size = sum(it.size_bytes for it in chosen)
    if not excerpts.is_wanted(args) and (advice := excerpts.advice_if_too_large(size, summary, 1)):
        raise PluginError(advice)
    return download.fetch(session, chosen, directory, args, summary), summary


def _list(args: argparse.Namespace) -> int:
    with _connected(args) as api:
        return listing.run(args, api)


def _install(args: argparse.Namespace) -> int:
    helm = Helm(args)
    with _connected(args) as api:
        release = steps.find_release(api, args)
        values = steps.apply(api, helm, release, args)
        unready = readiness.wait(api, release, args.timeout)
        # The chart may allow sessions only in some namespaces, and doctor records one.
        allowed = (values.get("limits") or {}).get("namespaces") or [release.namespace]
        api.namespace = release.namespace if release.namespace in allowed else allowed[0]
        has_failed = _run_checks(args, api)
    if failures := [f"gave up waiting for {it}" for it in unready if it.is_failure]:
        raise PluginError("\n".join([*failures, "Fix that, and run this command again."]))
    if not has_failed:
        output.say("To record every node: kubectl fleettrace record -d 10s")
    return has_failed


def _doctor(args: argparse.Namespace) -> int:
    with _connected(args) as api:
        return _run_checks(args, api)


def _run_checks(args: argparse.Namespace, api: Cluster) -> int:
    made = []
    with contextlib.closing(checks.run_all(api)) as running:
        for check in running:
            made.append(check)
            if not args.output:
                cure = f"\n{'':8}To fix it: {check.cure}" if check.cure else ""
                line = f"{check.result:8}{check.check}: {check.found}{cure}"
                print(output.printable(line), flush=True)
    if args.output:
        output.emit({"checks": [it._asdict() for it in made]}, args.output)
    return int(any(it.result == results.FAILED for it in made))


def _save_trace(args: argparse.Namespace, session: Session, files: list[Artifact]) -> list[Path]:
    """If --to names one file, the files of several hosts are joined into it."""
    if not (files[1:] and args.to and not args.to.is_dir()):
        return _save(args, session, files)
    instead = f"`kubectl fleettrace get {session.name}` without --to saves each as a file."
    excerpts.require("join the traces of several hosts", instead)
    _print_excerpt(args, session, files, path := download.save_excerpt(session, files, args.to))
    return [path]


def _print_excerpt(
    args: argparse.Namespace, session: Session, files: list[Artifact], path: Path
) -> None:
    if args.output:
        whole = posixpath.commonprefix([it.url for it in files]).rpartition("/")[0]
        whole = whole if files[1:] else files[0].url
        file = {"file": str(path), "sizeBytes": path.stat().st_size, "excerptOf": whole}
        output.emit({"session": session.name, "files": [file]}, args.output)
    else:
        print(path)


def _save(args: argparse.Namespace, session: Session, artifacts: list[Artifact]) -> list[Path]:
    paths = [download.save(session, it, args.to) for it in artifacts]
    if args.output:
        files = [
            {"file": str(path), **it.to_json()} for path, it in zip(paths, artifacts, strict=True)
        ]
        output.emit({"session": session.name, "files": files}, args.output)
    else:
        print(*paths, sep="\n", flush=True)
    return paths


def _print_change(args: argparse.Namespace, session: Session, done: str) -> int:
    if args.output:
        output.emit(session.body, args.output)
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
_OTHERS: dict[str, Callable[[argparse.Namespace], int]] = {
    "record": _record,
    "list": _list,
    "open": _open,
    "install": _install,
    "doctor": _doctor,
}
