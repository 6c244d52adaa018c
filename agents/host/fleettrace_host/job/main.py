"""Record one planned session and store it. The operator and `fleettrace run` start this.

It exits with 0 whenever it has a result, good or bad. Started again after any other end, it stores
what is in its directory.
"""

import asyncio
from pathlib import Path

from fleettrace import daemon, waiting
from fleettrace.control import server
from fleettrace.plan.job import Job
from fleettrace_host.buffers import SPARE_MEMORY
from fleettrace_host.job import api
from fleettrace_host.job.guard import RelayGuard
from fleettrace_host.job.recording import Recording

_LINGERING = 1.2


def main(argv: list[str]) -> int:
    flags = daemon.parser("host", __doc__)
    flags.add_argument("--job", metavar="FILE", type=Path, required=True, help="the packed job")
    flags.add_argument("--relays", metavar="SOCKET", required=True, help="where relays connect")
    flags.add_argument(
        "--directory", metavar="DIR", type=Path, required=True, help="holds the trace until stored"
    )
    flags.add_argument(
        "--result", metavar="FILE", type=Path, required=True, help="gets the last progress"
    )
    server.add_flags(flags, required=True)
    args = flags.parse_args(argv)
    job = Job.unpack(args.job.read_text())

    async def serve(terminating: asyncio.Event) -> None:
        recording = Recording(job, args.directory, terminating)
        fetched = asyncio.Event()
        async with server.serving(args, api.routes(recording, job.session.uid, fetched)):
            await recording.run(args.relays, RelayGuard(args.tls, job) if args.tls else None)
            args.result.write_bytes(recording.progress().last_words())
            # The kubelet takes a second or two to pass last words on.
            await waiting.any_of(fetched, terminating, timeout=_LINGERING)

    return daemon.run(serve, SPARE_MEMORY)
