"""Fires a session's SlowCall triggers, for the pods of its namespace."""

import contextlib
from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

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
_MOST_PORTS = 1024


class _Server(NamedTuple):
    pid: int
    pod_uid: str
    noted: int


class Firings:
    def __init__(self, options: calls.Options, host_root: Path) -> None:
        self._namespace = options.namespace
        self._judges = [SlowCalls(it) for it in options.triggers]
        self._links = Links(host_root / "var/log/containers")
        self._fired: dict[tuple[str, bytes, int], int] = {}
        self._servers: OrderedDict[tuple[bytes, int], _Server] = OrderedDict()
        """A thread can end with its answer, so the server of each port is noted before."""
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

        for port, tid in turns.working().items():
            self._note_server(port, tid, now)
        answers = [Answer(*it) for it in turns.slow_answers]
        turns.slow_answers.clear()
        self._fired = {key: at for key, at in self._fired.items() if now - at < _PAUSE}
        for judge in self._judges:
            for it in judge.judge(answers, now, self._since, open_calls):
                key = judge.trigger.name, it.address, it.port
                if key not in self._fired and len(self._fired) < _MOST_PORTS:
                    self._note_server(key[1:], it.tid, now)
                    if known := self._servers.get(key[1:]):
                        self._fired[key] = now
                        yield from self._firing(judge.trigger.name, it, known, now)

    def _note_server(self, port: tuple[bytes, int], tid: int, now: int) -> None:
        if (known := self._servers.get(port)) and now - known.noted < _PAUSE:
            return
        if pid := processes.pid_of(tid):
            self._servers[port] = _Server(pid, cgroups.of_process(pid) or "", now)
            self._servers.move_to_end(port)
            if len(self._servers) > _MOST_PORTS:
                self._servers.popitem(last=False)

    def _firing(
        self, trigger: str, answer: Answer, known: _Server, now: int
    ) -> Iterator[Commit.Firing]:
        pid, uid, pod, server = known.pid, known.pod_uid, "", f"process {known.pid}"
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
            age_ms=max(now - answer.end, 0) // 10**6,
        )
