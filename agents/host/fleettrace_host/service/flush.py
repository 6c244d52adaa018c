"""Asks producers for what they have written but not yet committed, and waits for their answers."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping
from typing import NamedTuple

from fleettrace_host.service.instance import Instance
from fleettrace_host.service.producer import Producer

# Perfetto's flush flags. Each names the service as the initiator, and gives its reason.
PERIODIC, STOPPING, CLONING = (1 << 4 | reason for reason in (1, 2, 3))

_USUAL_WAIT = 0.25
_PERIODIC_WAIT = 1.0
"""A thousand nodes take longer than usual to answer, and asking their links why adds to that."""


class AnswerTimeouts(NamedTuple):
    """How long to wait for a producer's answer, in seconds."""

    answer: float
    link_grace: float
    """How long to wait for a link that is cut. That time does not count against `answer`."""
    is_hurried: Callable[[], bool]
    """Unless this is True, the time for which the host makes a link wait does not count either."""


def by_producer(instances: Iterable[Instance]) -> dict[Producer, list[Instance]]:
    grouped = defaultdict(list)
    for instance in instances:
        grouped[instance.producer].append(instance)
    return grouped


async def request(
    instances: Iterable[Instance],
    buffer_ids: Container[int],
    timeouts: AnswerTimeouts,
    flags: int = 0,
) -> list[Instance]:
    """Flush the instances, and return those that did not answer in time.

    The shared memory of every producer is scraped afterwards, whether or not it answered.
    """
    running = by_producer(it for it in instances if it.running)
    asked = {}
    for producer, theirs in running.items():
        if flushable := [it for it in theirs if producer.needs_flush(it.source)]:
            asked[producer.flush([it.id for it in flushable], flags)] = flushable
    try:
        silent = await unanswered(
            {key: it[0].producer for key, it in asked.items()},
            timeouts,
            _PERIODIC_WAIT if flags == PERIODIC else _USUAL_WAIT,
        )
    finally:
        for answer in asked:
            answer.cancel()
    for producer in running:
        producer.scrape(buffer_ids)
    return [instance for answer in silent for instance in asked[answer]]


async def unanswered(
    asked: Mapping[asyncio.Future[None], Producer],
    timeouts: AnswerTimeouts,
    usual: float = _USUAL_WAIT,
) -> list[asyncio.Future[None]]:
    """Wait for the producers' answers, and return the futures that are still not done."""
    usual = min(usual, timeouts.answer / 2)

    async def wait_longer(answer: asyncio.Future[None]) -> None:
        channel = asked[answer].channel
        await channel.caught_up(timeouts.link_grace)  # Wait until the request has arrived.
        if channel.silence <= timeouts.link_grace:
            await asyncio.wait([answer], timeout=timeouts.answer - usual)
        if not answer.done():
            await channel.caught_up(timeouts.link_grace)  # Wait for an answer on its way.
        while not answer.done() and channel.held_back and not timeouts.is_hurried():
            await asyncio.wait([answer], timeout=_USUAL_WAIT)

    if asked:
        _, late = await asyncio.wait(asked, timeout=usual)
        await asyncio.gather(*map(wait_longer, late))
    return [answer for answer in asked if not answer.done()]
