"""Record a TraceSession on this machine, without Kubernetes.

Each node is a real relay and probes, and DIR takes the store's place. Ctrl-C finishes the trace
early; a second Ctrl-C gives up.
"""

import asyncio
import os
import shutil
import signal
import sys
import tempfile
import uuid
from pathlib import Path

from fleettrace import daemon, waiting
from fleettrace.api.base import SpecError
from fleettrace.api.status import Phase
from fleettrace.plan import job
from fleettrace.plan.limits import Limits
from fleettrace.plan.nodes import Labels
from fleettrace.report import Progress, SessionId
from fleettrace_cli import display, inputs, local

_POLL_PERIOD = 0.1


def main(argv: list[str]) -> int:
    flags = daemon.parser("run", __doc__)
    inputs.add_flags(flags, "a node and its labels; repeat for more (default: this machine's name)")
    flags.add_argument(
        "-o", "--output", metavar="DIR", type=Path, required=True, help="where the trace goes"
    )
    args = flags.parse_args(argv)
    own_name = os.uname().nodename
    nodes = args.node or {own_name: inputs.node_labels(own_name, {})}
    output = args.output.resolve()
    try:
        planned = _plan(args.file, nodes, output, args.limits)
    except SpecError as error:
        return inputs.refuse(args.file, error)
    try:
        output.mkdir(parents=True, exist_ok=True)
        # Beside the result, since a trace can be larger than the temporary directory's disk.
        staging = Path(tempfile.mkdtemp(prefix=".recording-", dir=output))
    except OSError as error:
        print(f"--output: cannot write to {args.output}: {error.strerror}", file=sys.stderr)
        return 1
    result = asyncio.run(_record(planned, staging))
    display.conclude(result)
    _clear(staging, keep_trace=result.reason != "NothingRecorded")
    return 0 if result.phase is Phase.SUCCEEDED else 1


def _plan(file: str, nodes: dict[str, Labels], output: Path, limits: Limits) -> job.Job:
    manifest = inputs.read_manifest(file)
    spec, metadata = manifest.spec, manifest.metadata
    if spec.target.pod_selector:
        raise SpecError("spec.target.podSelector: there are no pods without Kubernetes")
    if any(it.type in ("Event", "ContainerEnd") for it in spec.triggers):
        raise SpecError("spec.triggers: there are no Events and no containers without Kubernetes")
    if spec.stop:
        raise SpecError("spec.stop: it is true, so nothing would be recorded")
    uid = str(uuid.uuid4())
    name = metadata.name or f"{metadata.generate_name}{uid[:5]}"
    session = SessionId(namespace=metadata.namespace or "default", name=name, uid=uid)
    policy = job.Policy(
        stores={spec.storage.store: job.Store(url=f"file://{output}")},
        has_cluster=False,
        limits=limits,
        timeouts=job.Timeouts(upload="1m"),
    )
    return job.make(session, spec, policy, nodes)


async def _record(planned: job.Job, staging: Path) -> Progress:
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
    async with local.running(planned, staging) as fleet:
        with shown:
            while not (progress := await fleet.progress()).phase.finished:
                shown.update(progress)
                if interrupted.is_set():
                    await fleet.stop()
                if await waiting.any_of(abandoned, timeout=_POLL_PERIOD):
                    return Progress(phase=Phase.FAILED, reason="Abandoned", message="given up")
            return progress


def _clear(staging: Path, keep_trace: bool) -> None:
    trace = staging / "trace.pftrace"
    if keep_trace and trace.exists() and trace.stat().st_size:
        print(f"What was recorded is kept in {trace}", file=sys.stderr)
    else:
        shutil.rmtree(staging)
