"""Run the operator, with the pod's service account or else the current kubeconfig."""

import asyncio
import contextlib
import logging
import os
import socket
from pathlib import Path

from pydantic import ValidationError

from fleettrace import daemon
from fleettrace.control import monitoring, server
from fleettrace.control.client import ControlClient
from fleettrace_operator import draining, metrics
from fleettrace_operator.certificates import Certificates
from fleettrace_operator.downloads import Downloads
from fleettrace_operator.kube import COMPONENT, Kube
from fleettrace_operator.leading import Lease
from fleettrace_operator.settings import Settings
from fleettrace_operator.watching import Watcher

log = logging.getLogger(__name__)


def main(argv: list[str]) -> int:
    flags = daemon.parser("operator", __doc__)
    flags.add_argument(
        "--settings",
        metavar="FILE",
        type=Path,
        default=Path("/etc/fleettrace/settings.json"),
        help="the settings that the chart writes (default: %(default)s)",
    )
    flags.add_argument("--downloads", metavar="SOCKET", help="serve the kubectl plugin here")
    flags.add_argument(
        "--drain",
        action="store_true",
        help="only end every recording, and wait for the running operator to tell how each went",
    )
    monitoring.add_flag(flags)
    args = flags.parse_args(argv)
    try:
        settings = Settings.model_validate_json(args.settings.read_bytes())
    except (OSError, ValidationError) as error:
        flags.error(f"--settings: {error}")

    async def serve(terminating: asyncio.Event) -> int:
        for chatty in ("kopf", "aiohttp.access"):
            logging.getLogger(chatty).setLevel(logging.WARNING)
        # Without this kopf names itself after the user, and the pod's user has no name.
        os.environ.setdefault("POD_ID", COMPONENT)
        await Kube.log_in()
        async with (
            contextlib.aclosing(Kube(settings.namespace)) as kube,
            contextlib.aclosing(ControlClient(settings.token_file)) as control,
            monitoring.serving(args.monitoring),
        ):
            working = asyncio.create_task(
                draining.drain(kube)
                if args.drain
                else _work(settings, kube, control, args.downloads)
            )
            stopping = asyncio.create_task(terminating.wait())
            await asyncio.wait([working, stopping], return_when=asyncio.FIRST_COMPLETED)
            working.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await working
            return 0 if terminating.is_set() or args.drain else 1

    return daemon.run(serve)


async def _work(
    settings: Settings, kube: Kube, control: ControlClient, socket_name: str | None
) -> None:
    """Returns when this replica no longer leads. It then starts afresh, as a follower."""
    name = f"{settings.name}-operator"
    if own := await kube.get(f"{kube.own}/configmaps", name):
        uid = own["metadata"]["uid"]
        settings.owners = [{"apiVersion": "v1", "kind": "ConfigMap", "name": name, "uid": uid}]
    certificates = None if settings.token_file else Certificates(kube, control, settings)
    lease = Lease(kube, settings, socket.gethostname())
    tasks = [asyncio.create_task(certificates.keep())] if certificates else []
    try:
        if certificates:
            await certificates.ready.wait()
        app = Downloads(kube, control, settings).application()
        context = certificates.public if certificates else None
        async with server.running(app, socket_name, context):
            await lease.acquire()
            metrics.LEADER.set(1)
            tasks.append(asyncio.create_task(Watcher(settings, kube, control, certificates).run()))
            tasks.append(asyncio.create_task(lease.hold()))
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
            log.warning("no longer leading")
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await lease.release()
