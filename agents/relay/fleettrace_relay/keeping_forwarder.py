"""A forwarder that puts its producer's data into the node's history, and outlives its host.

When the host leaves, the instances record on, and belong to no host. The next host asks for the
same configs, and gets those instances, so the history has no gap.
"""

import itertools
from collections.abc import Callable

from google.protobuf.message import Message

from fleettrace_common.ipc.client import Proxy
from fleettrace_common.ipc.history import Record
from fleettrace_common.wire import producer_pb2 as wire
from fleettrace_common.wire.history_pb2 import HistoryProducer
from fleettrace_relay.dialer import Dialer
from fleettrace_relay.forwarder import Forwarder
from fleettrace_relay.history import History
from fleettrace_relay.producer_port import Producer

_NO_HOST = 0
"""The host id of an instance that records on for a history, between two hosts."""
_PERIODIC_FLUSH = 1 << 4 | 1
_MOST_REMARKS = 32
_WRITER_RECORDS = {
    "RegisterTraceWriter": Record.WRITER_REGISTERED,
    "UnregisterTraceWriter": Record.WRITER_UNREGISTERED,
}

_ids = itertools.count(1)


class KeepingForwarder(Forwarder):
    def __init__(
        self,
        producer: Producer,
        port: Proxy,
        dialer: Dialer,
        history: History,
        fire: Callable[[wire.Commit.Firing], None],
    ) -> None:
        super().__init__(producer, port, dialer)
        self._history = history
        self._fire = fire
        peer = producer.peer
        described = HistoryProducer(id=next(_ids), pid=peer.pid, uid=peer.uid, name=producer.name)
        self._described = described.SerializeToString()
        self._running: set[int] = set()
        self._remarks = wire.Commit()
        """The shortfalls and notes so far, which each new host is told."""
        self._owes_remarks = False
        self._is_flushing = False

    def resume(self, port: Proxy) -> None:
        """Introduce the producer to the next host."""
        self.disown()
        self._port, self._owes_remarks = port, True
        self.begin()

    def disown(self) -> None:
        """Let the instances record on, whatever the present host says."""
        self._local_instances.clear()
        for instance in self._instances.values():
            instance.host_id, instance.awaited = _NO_HOST, False

    def flush(self) -> None:
        """A frozen producer is asked only once, and its memory is scraped meanwhile."""

        def answered() -> None:
            self._is_flushing = False

        if self._is_flushing:
            self._producer.scrape(self._host_buffers)
        else:
            self._is_flushing = True
            self._flush_and_then(self._recording(), _PERIODIC_FLUSH, answered)

    def clear_incremental_state(self) -> None:
        able = [
            local_id
            for local_id in self._recording()
            if any(it.handles_incremental_state_clear for it in self._sources_of(local_id))
        ]
        if able:
            self._producer.command(wire.Command(clear_incremental_state={"instance_ids": able}))

    def stop_overdue(self, silence: float) -> None:
        """A cut link fills no queue here, so only the session's end counts."""
        super().stop_overdue(0)

    def stop_disowned(self, seconds: float) -> None:
        """Stop in time the instances that no host has adopted for so many seconds."""
        disowned = [key for key, it in self._instances.items() if it.host_id == _NO_HOST]
        self._stop_if_overdue(disowned, seconds)

    def forward_writer(self, method: str, writer_id: int, local_buffer: int) -> None:
        self._keep(_WRITER_RECORDS[method], wire.Writer(writer_id=writer_id))

    def _recording(self) -> list[int]:
        return [it for it in self._running if not self._instances[it].stopping]

    def _host_left(self, port: Proxy) -> None:
        if port is self._port:
            self.disown()

    def _admit(self, size: int) -> bool:
        return True

    def _transmit(self, commit: wire.Commit) -> None:
        """What the status needs goes to the host now. Losses belong to the history as well."""
        for firing in commit.firings:
            self._fire(firing)
        remarks = wire.Commit(shortfalls=commit.shortfalls, notes=commit.notes)
        if len(self._remarks.shortfalls) + len(self._remarks.notes) < _MOST_REMARKS:
            self._remarks.MergeFrom(remarks)
        remarks.losses.extend(commit.losses)
        if commit.flush_id:
            remarks.flush_id = commit.flush_id
        self._tell(remarks)
        for field in ("firings", "shortfalls", "notes", "flush_id"):
            commit.ClearField(field)
        super()._transmit(commit)

    def _tell(self, commit: wire.Commit) -> None:
        if commit.ByteSize():
            self._port.send("CommitData", commit)

    def _commit(self, serialized: bytes) -> None:
        self._history.add(self._described, Record.COMMIT, serialized)

    def _keep(self, kind: Record, message: Message) -> None:
        self._history.add(self._described, kind, message.SerializeToString())

    def _start(self, local_id: int, remaining_ms: int) -> None:
        if local_id not in self._running:
            self._running.add(local_id)
            super()._start(local_id, remaining_ms)
            return
        self._set_deadline(local_id, remaining_ms)
        self.started(local_id)
        if self._owes_remarks:
            self._owes_remarks = False
            self._tell(self._remarks)

    def _add_instance(self, host_id: int, config: wire.SourceConfig) -> int:
        config.ClearField("trace_duration_ms")  # Each host has its own.
        alike = {
            local_id: it
            for local_id, it in self._instances.items()
            if it.host_id == _NO_HOST and it.config.name == config.name
        }
        for local_id, instance in alike.items():
            if instance.config == config and not (instance.stopping or instance.overdue):
                instance.host_id = host_id
                return local_id
        for local_id in alike:
            self._stop(local_id)
        return super()._add_instance(host_id, config)

    def _forget(self, local_id: int) -> None:
        self._running.discard(local_id)
        if not self._running:
            self._remarks.Clear()
        super()._forget(local_id)
