"""The answers that the store keeps beside a trace, so that a second asker does not wait."""

import contextlib
import hashlib
import json
from collections import Counter
from collections.abc import Container
from datetime import datetime

from fleettrace import __version__
from fleettrace.api.questions import Ask, Question
from fleettrace.api.status import Artifact
from fleettrace_common.stores.answers import RESULT, Result
from fleettrace_common.stores.folders import Folder
from fleettrace_operator.asking.layout import Trace

_MOST_ANSWERS = 32
_LEAST_ROOM = 64 << 20
_ROOM = 2
"""A trace's excerpts may take so many times its size, or else _LEAST_ROOM."""


def folder_for(trace: Trace, question: Question, image: str) -> str:
    """Another image may give another answer, and a snapshot can still gain a host's file."""
    asked = question.to_json() | {"trace": [it.sha256 for it in trace.artifacts]}
    digest = hashlib.sha256(json.dumps([__version__, image, asked]).encode()).hexdigest()
    return f"{trace.answers}/{question.ask.lower()}-{digest[:32]}"


async def files_in(folder: Folder, answer: str) -> list[Artifact] | None:
    """Return the answer's files, if the store has them all. A bucket's rules may delete some."""
    with contextlib.suppress(ValueError):
        files = Result.model_validate_json(await folder.get(f"{answer}/{RESULT}") or b"").artifacts
        present = {folder.url(name) async for name, _ in folder.files(answer)}
        if all(it.url in present for it in files):
            return files
    return None


async def make_room(folder: Folder, trace: Trace, ask: Ask, in_use: Container[str | None]) -> None:
    """Before an answer is made, delete the oldest beyond the bounds, unless they are `in_use`.

    New tables replace those that another image has made.
    """
    sizes = Counter[str]()
    times: dict[str, datetime] = {}
    async for name, about in folder.files(trace.answers):
        answer = name.rpartition("/")[0]
        sizes[answer] += about["size"]
        times[answer] = about["last_modified"]
    room = max(_ROOM * sum(it.size_bytes for it in trace.artifacts), _LEAST_ROOM)
    for number, answer in enumerate(sorted(times, key=times.__getitem__, reverse=True), 1):
        kind = answer.rpartition("/")[2].partition("-")[0].capitalize()
        room -= sizes[answer] * (kind == Ask.EXCERPT)
        is_spare = room < 0 if kind == Ask.EXCERPT else kind == ask == Ask.TABLES
        if (is_spare or number > _MOST_ANSWERS) and answer not in in_use:
            await folder.clear(answer)
