"""Fires a session's SlowCall triggers, for the pods of its namespace."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from fleettrace_common import workloads
from fleettrace_common.linux import cgroups
from fleettrace_common.sources import calls
from fleettrace_common.wire.producer_pb2 import Commit
from fleettrace_probes import processes
from fleettrace_probes.calls._turns import Turns
from fleettrace_probes.calls.slow_calls import Answer, SlowCalls
from fleettrace_probes.containers.names import Links

_PAUSE = 5 * 10**9
"""A port fires a trigger no more often than this, so that the link stays quiet."""
_MOST_PORTS = 256


class Firings:
    def __init__(self, options: calls.Options, host_root: Path) -> None:
        self._namespace = options.namespace
        self._judges = [SlowCalls(it) for it in options.triggers]
        self._links = Links(host_root / "var/log/containers")
        self._fired: dict[tuple[str, bytes, int], int] = {}
        self._since = 0

    def restart(self, now: int) -> None:
        """No event is missing from now on."""
        self._since = now
        for judge in self._judges:
            judge.forget()

    def take(self, turns: Turns, now: int) -> Iterator[Commit.Firing]:
        def open_calls(like: Answer) -> list[int]:
            starts: list[int] = turns.open_calls(like.address, like.port, like.client)
            return starts

        answers = [Answer(*it) for it in turns.slow_answers]
        turns.slow_answers.clear()
        self._fired = {key: at for key, at in self._fired.items() if now - at < _PAUSE}
        for judge in self._judges:
            for it in judge.judge(answers, now, self._since, open_calls):
                key = judge.trigger.name, it.address, it.port
                if key not in self._fired and len(self._fired) < _MOST_PORTS:
                    self._fired[key] = now
                    yield from self._firing(judge.trigger.name, it)

    def _firing(self, trigger: str, answer: Answer) -> Iterator[Commit.Firing]:
        if not (pid := processes.pid_of(answer.tid)):
            return
        uid, pod, server = cgroups.of_process(pid) or "", "", f"process {pid}"
        if self._namespace:
            with contextlib.suppress(OSError):
                self._links.refresh()
            names = [it.name for it in self._links.by_pod.get(uid, ())]
            if not names or names[0].namespace != self._namespace:
                return
            pod = server = f"{self._namespace}/{names[0].pod}"
        client = calls.show_address(answer.client)
        yield Commit.Firing(
            name=trigger,
            cause=f"a call from {client} to port {answer.port} of {server} "
            f"took {answer.length / 1e9:.3f}s",
            pod_uid=uid,
            pod=pod,
            subject=f"{workloads.guess(server, '')}:{answer.port}",
            pid=pid,
        )
