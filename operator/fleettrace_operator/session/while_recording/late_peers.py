"""Searching for the peers of a session's pods again and again, since connections come and go."""

import asyncio

from fleettrace_operator.context import Context
from fleettrace_operator.session.peers.directory import Directory
from fleettrace_operator.session.peers.search import MOST_HOPS, Search
from fleettrace_operator.session.while_recording.k8s_events import K8sEvents
from fleettrace_operator.session.while_recording.late_nodes import LateNodes

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 60.0
_SEARCH_TIME = 60.0


async def run(
    context: Context, directory: Directory, late: LateNodes, tracks: K8sEvents, *, follows: bool
) -> None:
    """Name the peers in the trace and, if the session `follows` calls, add their nodes."""
    pause = _FIRST_PAUSE
    while True:
        await asyncio.sleep(pause)
        pause = min(3 * pause, _LONGEST_PAUSE)
        search = Search(context, directory)
        await search.run(late.own_pods, MOST_HOPS if follows else 1, _SEARCH_TIME)
        tracks.on_peers(search.titles)
        if follows:
            late.follow(search.nodes)
