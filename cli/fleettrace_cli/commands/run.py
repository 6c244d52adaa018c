"""Record a TraceSession on this machine, without Kubernetes.

A real relay and probes run here for each node, and the trace is written to DIR instead of a
bucket. Ctrl-C finishes the trace early; a second Ctrl-C gives up.
"""

import argparse
import asyncio
import contextlib
import os
import shutil
import signal
import socket
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from fleettrace.api.base import SpecError
from fleettrace.api.spec import Spec
from fleettrace.api.status import Analysis, Phase
from fleettrace.report import Progress, SessionId
from fleettrace_cli import display, inputs, local
from fleettrace_cli.analyze.output import print_after_run
from fleettrace_common.ipc import sockets
from fleettrace_common.ipc.addresses import AddressError
from fleettrace_common.plan import job, optional_presets
from fleettrace_common.plan.nodes import Labels
from fleettrace_common.runtime import daemon, waiting
from fleettrace_common.sources import otel
from fleettrace_common.stores.folders import TRACE

_POLL_PERIOD = 0.1
_STUCK = ("DiskFull", "UploadRetrying")
_PATIENCE = 5.0
"""For how many seconds a run that is interrupted waits for a disk that takes nothing."""
_REPORTS_ROOM = 4 << 20


def main(argv: list[str]) -> int:
    flags = daemon.parser("run", __doc__)
    inputs.add_flags(
        flags,
        "simulate a node with this name and labels; repeat for more "
        "(default: one node, named after this machine)",
    )
    flags.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        type=Path,
        required=True,
        help="the directory to write the trace to",
    )
    flags.add_argument(
        "--otlp",
        metavar="HOST:PORT",
        help="receive OpenTelemetry spans here, over gRPC and HTTP, for the preset requests",
    )
    flags.add_argument(
        "--otlp-attribute",
        metavar="NAME",
        action="append",
        default=[],
        help="record this span attribute too, like the chart's otlp.attributes; repeat for more",
    )
    args = flags.parse_args(argv)
    with contextlib.ExitStack() as stack:
        try:
            otlp = stack.enter_context(sockets.listening(args.otlp)) if args.otlp else None
        except AddressError as error:
            print(f"--otlp: {error}", file=sys.stderr)
            return 1
        return _run(args, otlp)


def _run(args: argparse.Namespace, otlp: socket.socket | None) -> int:
    own_name = os.uname().nodename
    nodes = args.node or {own_name: inputs.node_labels(own_name, {})}
    output = args.output.resolve()
    try:
        spec, planned = _plan(args, nodes, output)
    except SpecError as error:
        return inputs.print_error(args.file, error)
    try:
        output.mkdir(parents=True, exist_ok=True)
        # Record inside the output directory, since a trace may not fit in the temporary one.
        staging = Path(tempfile.mkdtemp(prefix=".recording-", dir=output))
    except OSError as error:
        print(f"--output: cannot write to {args.output}: {error.strerror}", file=sys.stderr)
        return 1
    try:
        with _reserved(staging, planned.buffer_size + _REPORTS_ROOM) as release:
            result = asyncio.run(_record(planned, staging, otlp, release))
    except OSError as error:
        result = Progress(phase=Phase.FAILED, reason="Crashed", message=str(error))
    display.print_result(result, spec)
    if result.phase is Phase.SUCCEEDED or result.reason == "NothingRecorded":
        shutil.rmtree(staging)
    else:
        _keep(staging, output / planned.folder)
    if result.phase is Phase.SUCCEEDED:
        print_after_run(result)
    return 0 if result.phase is Phase.SUCCEEDED else 1


def _plan(args: argparse.Namespace, nodes: dict[str, Labels], output: Path) -> tuple[Spec, job.Job]:
    manifest, limits = inputs.read_manifest(args.file), args.limits
    metadata, is_root = manifest.metadata, os.geteuid() == 0
    lacking = set() if is_root else {"linux.ftrace"}
    spec = optional_presets.applied(manifest.spec, metadata.annotations, limits, lacking)
    if spec.target.pod_selector:
        raise SpecError("spec.target.podSelector: there are no pods without Kubernetes")
    if any(it.type in ("Event", "ContainerEnd") for it in spec.triggers):
        raise SpecError("spec.triggers: there are no Events and no containers without Kubernetes")
    if spec.hosts not in (None, 1, "Auto"):
        raise SpecError("spec.hosts: there is only one host without Kubernetes")
    if spec.stop:
        raise SpecError("spec.stop: it is true, so nothing would be recorded")
    uid = str(uuid.uuid4())
    name = metadata.name or f"{metadata.generate_name}{uid[:5]}"
    session = SessionId(namespace=metadata.namespace or "default", name=name, uid=uid)
    policy = job.Policy(
        stores={spec.storage.store: job.Store(url=f"file://{output}")},
        has_cluster=False,
        has_receiver=True,
        span_attributes=args.otlp_attribute,
        has_profiler=True,
        limits=limits,
        timeouts=job.Timeouts(upload="1m"),
    )
    planned = job.make(session, spec, policy, nodes)
    if planned.has_spans != bool(args.otlp):
        raise SpecError("spec.presets: the preset requests and the flag --otlp need each other")
    if not (is_root and shutil.which(otel.PROFILER_PROGRAM)):
        if any(it.config.name == otel.PROFILES for it in planned.config.data_sources):
            raise SpecError(
                f"spec.presets: the preset profile needs root, and {otel.PROFILER_PROGRAM} on PATH"
            )
        planned.has_profiler = False
    return spec, planned


@contextlib.contextmanager
def _reserved(directory: Path, size: int) -> Iterator[Callable[[], None]]:
    """Set room aside for finishing the trace on a full disk. Yields the function that frees it."""
    with tempfile.TemporaryFile(dir=directory) as file:
        with contextlib.suppress(OSError):
            os.posix_fallocate(file.fileno(), 0, min(size, shutil.disk_usage(directory).free // 4))
        yield file.close


async def _record(
    planned: job.Job, staging: Path, otlp: socket.socket | None, release: Callable[[], None]
) -> Progress:
    interrupted, abandoned = asyncio.Event(), asyncio.Event()
    shown = display.Display(planned)

    def interrupt() -> None:
        if interrupted.is_set():
            abandoned.set()
        else:
            interrupted.set()
            shown.say("Finishing the trace; Ctrl-C again gives up")

    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, interrupt)
    async with local.running(planned, staging, otlp) as fleet:
        with shown:
            deadline = time.monotonic() + _PATIENCE
            while not (progress := await fleet.progress()).phase.finished:
                shown.update(progress)
                is_stuck = progress.reason in _STUCK
                # A Stream that still records would only fill the room.
                is_ending = progress.phase is Phase.UPLOADING or interrupted.is_set()
                if is_ending or (is_stuck and not planned.config.write_into_file):
                    release()
                if not (is_stuck and interrupted.is_set()):
                    deadline = time.monotonic() + _PATIENCE
                elif time.monotonic() > deadline:
                    return _abandoned(progress)
                if interrupted.is_set():
                    await fleet.stop()
                if await waiting.any_of(abandoned, timeout=_POLL_PERIOD):
                    release()
                    return _abandoned(progress)
            return progress


def _abandoned(progress: Progress) -> Progress:
    if not progress.report_url:
        why = {
            "DiskFull": ", because the disk is full; what was not yet written is lost",
            "UploadRetrying": f" while {progress.message}",
        }.get(progress.reason, "")
        return Progress(phase=Phase.FAILED, reason="Abandoned", message=f"given up{why}")
    changes = {
        "phase": Phase.SUCCEEDED,
        "message": "the trace is stored",
        "analysis": Analysis.unavailable("the analysis was given up"),
    }
    return progress.model_copy(update=changes)


def _keep(staging: Path, folder: Path) -> None:
    """Name each trace and snapshot that a failed run has left, whether or not it was stored."""
    stored = sorted(folder.rglob(TRACE))
    left = [
        it
        for it in sorted(staging.rglob(TRACE))
        if it.stat().st_size and not any(map(it.samefile, stored))
    ]
    for trace in (*stored, *left):
        print(f"What was recorded is kept in {trace}", file=sys.stderr)
    if not (stored or left):
        print("No trace was written", file=sys.stderr)
    if not left:
        shutil.rmtree(staging)
