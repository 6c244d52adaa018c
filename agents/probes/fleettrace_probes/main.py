"""Offer this machine's kernel, process and container data to tracing sessions.

This replaces Perfetto's traced_probes.

environment:
  PERFETTO_PRODUCER_SOCK_NAME  the socket of the relay or traced to connect to
  PERFETTO_MACHINE_NAME        the node's name, as k8s.containers records it
"""

import asyncio
from pathlib import Path

from fleettrace.producer import Producer
from fleettrace_common.ipc import addresses
from fleettrace_common.runtime import daemon
from fleettrace_probes import catalog
from fleettrace_probes.ftrace import tracefs


def main(argv: list[str]) -> int:
    flags = daemon.parser("probes", __doc__)
    flags.add_argument(
        "--record-arguments",
        action="store_true",
        help="record whole command lines instead of only program names; they may contain secrets",
    )
    flags.add_argument(
        "--host-root",
        metavar="DIR",
        type=Path,
        default=Path("/"),
        help="the directory that has the node's sys/fs/cgroup, sys/kernel/tracing and "
        "var/log/containers (default: /)",
    )
    flags.add_argument(
        "--only",
        metavar="SOURCE",
        action="append",
        choices=catalog.CLASSES,
        help="offer only this data source; repeat for more",
    )
    daemon.add_background_flag(flags)
    args = flags.parse_args(argv)
    settings = {"linux.process_stats": {"records_arguments": args.record_arguments}}
    tracefs.prefer(args.host_root)
    names = args.only or catalog.CLASSES
    sources = [
        catalog.on_demand(name, host_root=args.host_root, **settings.get(name, {}))
        for name in names
    ]

    async def serve(terminating: asyncio.Event) -> None:
        addresses.parse(addresses.producer_socket())
        if "linux.ftrace" in names:
            tracefs.remove_abandoned()
        # Use the name of Perfetto's own probes, so that a producer_name_filter matches both.
        producer = Producer(
            "perfetto.traced_probes", sources, memory_size=4 << 20, page_size=32 << 10
        )
        async with asyncio.TaskGroup() as group:
            running = group.create_task(producer.run())
            ready()
            await terminating.wait()
            running.cancel()

    with daemon.backgrounded(args.background) as ready:
        return daemon.run(serve)
