"""Offer this machine's linux.* data sources, in place of Perfetto's traced_probes.

environment:
  PERFETTO_PRODUCER_SOCK_NAME  the relay or the traced to connect to
"""

import asyncio

from fleettrace import daemon
from fleettrace.ipc import addresses
from fleettrace.producer import Producer
from fleettrace_probes.process_stats import ProcessStatsSource
from fleettrace_probes.sys_stats import SysStatsSource
from fleettrace_probes.system_info import SystemInfoSource


def main(argv: list[str]) -> int:
    flags = daemon.parser("probes", __doc__)
    flags.add_argument(
        "--record-arguments",
        action="store_true",
        help="record whole command lines, which may hold secrets, and not only programs' names",
    )
    daemon.add_background_flag(flags)
    args = flags.parse_args(argv)
    ProcessStatsSource.records_arguments = args.record_arguments

    async def serve(terminating: asyncio.Event) -> None:
        addresses.parse(addresses.producer_socket())
        # Under the stock name, so that a config's producer_name_filter means the same.
        producer = Producer(
            "perfetto.traced_probes", [SysStatsSource, ProcessStatsSource, SystemInfoSource]
        )
        async with asyncio.TaskGroup() as group:
            running = group.create_task(producer.run())
            ready()
            await terminating.wait()
            running.cancel()

    with daemon.backgrounded(args.background) as ready:
        return daemon.run(serve)
