"""Asking producers for what they have written but not yet committed, and waiting for them."""

import asyncio
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

from fleettrace_host.instances import Instance
from fleettrace_host.producers import Producer

# Flush flags: the service as the initiator, and its reason.
PERIODIC, STOPPING, CLONING = (1 << 4 | reason for reason in (1, 2, 3))

_USUAL_WAIT = 0.25


class Patience(NamedTuple):
    """In seconds."""

    answer: float
    cut: float
    """A link's cut does not count against a producer's time to answer."""


def by_producer(instances: Iterable[Instance]) -> dict[Producer, list[Instance]]:
    grouped = defaultdict(list)
    for instance in instances:
        grouped[instance.producer].append(instance)
    return grouped


async def flush(
    instances: Iterable[Instance], buffer_ids: Container[int], patience: Patience, flags: int = 0
) -> list[Instance]:
    """Returns the instances that did not answer in time. Those are scraped like the rest."""
    running = by_producer(it for it in instances if it.running)
    asked = {}
    for producer, theirs in running.items():
        if flushable := [it for it in theirs if producer.needs_flush(it.source)]:
            asked[producer.flush([it.id for it in flushable], flags)] = flushable
    try:
        silent = await unanswered({key: it[0].producer for key, it in asked.items()}, patience)
    finally:
        for answer in asked:
            answer.cancel()
    for producer in running:
        producer.scrape(buffer_ids)
    return [instance for answer in silent for instance in asked[answer]]


async def unanswered(
    asked: Mapping[asyncio.Future[None], Producer], patience: Patience
) -> list[asyncio.Future[None]]:
    usual = min(_USUAL_WAIT, patience.answer / 2)

    async def outlast(answer: asyncio.Future[None]) -> None:
        channel = asked[answer].channel
        await channel.caught_up(patience.cut)  # The question has arrived.
        if channel.silence <= patience.cut:
            await asyncio.wait([answer], timeout=patience.answer - usual)
        if not answer.done():
            await channel.caught_up(patience.cut)  # So has any answer that was on its way.

    if asked:
        _, late = await asyncio.wait(asked, timeout=usual)
        await asyncio.gather(*map(outlast, late))
    return [answer for answer in asked if not answer.done()]
