"""Run the operator, with the pod's service account or else the current kubeconfig."""

import asyncio
import contextlib
import logging
import os
from pathlib import Path

import kopf
from pydantic import ValidationError

from fleettrace import daemon
from fleettrace.control.client import ControlClient
from fleettrace_operator.kube import COMPONENT, Kube
from fleettrace_operator.settings import Settings
from fleettrace_operator.watching import Watcher


def main(argv: list[str]) -> int:
    flags = daemon.parser("operator", __doc__)
    flags.add_argument(
        "--settings",
        metavar="FILE",
        type=Path,
        default=Path("/etc/fleettrace/settings.json"),
        help="the settings that the chart writes (default: %(default)s)",
    )
    flags.add_argument("--health", metavar="URL", help="answer liveness probes at this URL")
    args = flags.parse_args(argv)
    try:
        settings = Settings.model_validate_json(args.settings.read_bytes())
    except (OSError, ValidationError) as error:
        flags.error(f"--settings: {error}")

    async def serve(terminating: asyncio.Event) -> None:
        for chatty in ("kopf", "aiohttp.access"):
            logging.getLogger(chatty).setLevel(logging.WARNING)
        # Without this kopf names itself after the user, and the pod's user has no name.
        os.environ.setdefault("POD_ID", COMPONENT)
        await Kube.log_in()
        async with (
            contextlib.aclosing(Kube(settings.namespace)) as kube,
            contextlib.aclosing(ControlClient(settings.token_file)) as control,
        ):
            with contextlib.closing(Watcher(settings, kube, control)) as watcher:
                await kopf.operator(
                    registry=watcher.registry(),
                    settings=watcher.kopf_settings(),
                    clusterwide=True,
                    standalone=True,
                    liveness_endpoint=args.health,
                    stop_flag=terminating,
                )

    return daemon.run(serve)
