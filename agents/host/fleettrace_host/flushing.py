"""Asking producers for what they have written but not yet committed."""

import asyncio
from collections import defaultdict
from collections.abc import Container, Iterable

from fleettrace_host.instances import Instance
from fleettrace_host.producers import Producer

# Flush flags: the service as the initiator, and its reason.
PERIODIC, STOPPING, CLONING = (1 << 4 | reason for reason in (1, 2, 3))


def by_producer(instances: Iterable[Instance]) -> dict[Producer, list[Instance]]:
    grouped = defaultdict(list)
    for instance in instances:
        grouped[instance.producer].append(instance)
    return grouped


async def flush(
    instances: Iterable[Instance], buffer_ids: Container[int], timeout: float, flags: int = 0
) -> list[Instance]:
    """Returns the instances that did not answer in time. Those are scraped like the rest."""
    running = by_producer(it for it in instances if it.running)
    asked = {}
    for producer, theirs in running.items():
        if flushable := [it for it in theirs if producer.needs_flush(it.source)]:
            asked[producer.flush([it.id for it in flushable], flags)] = flushable
    try:
        silent = (await asyncio.wait(asked, timeout=timeout))[1] if asked else set()
    finally:
        for answer in asked:
            answer.cancel()
    for producer in running:
        producer.scrape(buffer_ids)
    return [instance for answer in silent for instance in asked[answer]]
