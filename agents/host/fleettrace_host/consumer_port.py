"""ConsumerPort: one client's session, from enabling it to reading it back."""

import asyncio
import os
from collections.abc import Coroutine, Iterable, Iterator
from typing import Any

from fleettrace import configs, waiting
from fleettrace.ipc.channels import Channel, SocketChannel
from fleettrace.ipc.framing import MAX_PAYLOAD, ProtocolError
from fleettrace.ipc.server import Call, Peer, Port, method
from fleettrace.messages import TraceConfig
from fleettrace.wire import consumer_pb2 as wire
from fleettrace.wire.frame_pb2 import Empty
from fleettrace_host import encoding, instances, service_state
from fleettrace_host.readback import Readback
from fleettrace_host.service import Service
from fleettrace_host.session import End, Session
from fleettrace_host.trace_file import TraceFile

_READ_BATCH = 1 << 20
_SLICE_OVERHEAD = 12
_MAX_OPEN_CALLS = 64
_STALL_TIMEOUT = 300.0
_OBSERVED_STATES = {
    instances.State.STARTED: wire.Observed.Events.InstanceState.STARTED,
    instances.State.STOPPED: wire.Observed.Events.InstanceState.STOPPED,
}


class ConsumerPort(Port):
    def __init__(self, service: Service, channel: Channel, peer: Peer) -> None:
        super().__init__(channel, peer)
        self._service = service
        self._readback: Readback | None = None
        self._observer: Call | None = None
        self._observed: set[int] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._reading = asyncio.Lock()

    def disconnected(self) -> None:
        self._drop_session()
        for task in self._tasks:
            task.cancel()

    @method("EnableTracing", wire.Enable)
    def _enable(self, enable: wire.Enable, call: Call) -> None:
        config = TraceConfig.FromString(enable.trace_config)
        fd = self.channel.take_fd() if config.write_into_file else None
        try:
            if self._readback:
                raise configs.ConfigError("this connection has a session: call FreeBuffers first")
            if config.write_into_file and fd is None and not config.output_path:
                raise configs.ConfigError("write_into_file: no file descriptor came with it")
            session = self._service.enable(config, self.peer.uid)
        except configs.ConfigError as error:
            if fd is not None:
                os.close(fd)
            call.reply(wire.Ended(disabled=True, error=str(error)))
            return
        self._readback = Readback(self._service, session)
        session.on_instance_change = self._tell_state
        for instance in session.instances.values():
            self._tell_state(instance)
        self._background(self._tell_all_started(session))
        # Not one of this port's tasks: the file is finished even if the client goes away.
        waiting.spawn(_see_out(self._readback, fd, call))

    @method("StartTracing", Empty)
    def _start(self, _: Empty, call: Call) -> None:
        if self._readback:
            self._readback.session.start()
        call.reply()

    @method("DisableTracing", Empty)
    def _disable(self, _: Empty, call: Call) -> None:
        if self._readback:
            self._readback.session.stop(End.STOPPED)
        call.reply()

    @method("FreeBuffers", Empty)
    def _free(self, _: Empty, call: Call) -> None:
        self._drop_session()
        call.reply()

    @method("Flush", wire.Flush)
    def _flush(self, flush: wire.Flush, call: Call) -> None:
        async def answer(readback: Readback | None) -> None:
            if readback and not await readback.session.flush(flush.timeout_ms, flush.flags):
                call.reply()
            else:
                call.reject()

        self._background(answer(self._readback))

    @method("ReadBuffers", Empty)
    def _read(self, _: Empty, call: Call) -> None:
        if self._readback and not self._readback.session.config.write_into_file:
            self._background(self._send_trace(self._readback, call))
        else:
            call.reply()

    @method("GetTraceStats", Empty)
    def _stats(self, _: Empty, call: Call) -> None:
        if self._readback:
            call.reply(wire.Stats(trace_stats=self._readback.stats().SerializeToString()))
        else:
            call.reject()

    @method("ObserveEvents", wire.Observe)
    def _observe(self, observe: wire.Observe, call: Call) -> None:
        if self._observer:
            self._observer.reply()
        self._observer, self._observed = call, set(observe.types)
        if not observe.types:
            self._observer = None
            call.reply()
        elif self._readback:
            session = self._readback.session
            for instance in session.instances.values():
                self._tell_state(instance)
            if session.all_started.is_set():
                self._tell(wire.ALL_STARTED, wire.Observed.Events(all_started=True))

    @method("QueryServiceState", wire.Query)
    def _query(self, query: wire.Query, call: Call) -> None:
        async def answer() -> None:
            for part in service_state.describe(self._service, query.sessions_only):
                await self._reply_paced(call, wire.State(tracing_service_state=part))
            call.reply()

        self._background(answer())

    @method("QueryCapabilities", Empty)
    def _capabilities(self, _: Empty, call: Call) -> None:
        offered = wire.Capable.Capabilities(
            has_query_capabilities=True,
            observable_events=[wire.INSTANCE_STATES, wire.ALL_STARTED],
        )
        call.reply(wire.Capable(capabilities=offered))

    async def _send_trace(self, readback: Readback, call: Call) -> None:
        compress = configs.is_compressed(readback.session.config)
        async with self._reading:
            last = False
            while not last:
                pieces = [readback.preface()]
                for run in readback.runs(_READ_BATCH):
                    run.sequence.tally.delivered.add(run.packets, len(run.data))
                    pieces.append(run.data)
                last = readback.drained
                if last and readback.session.ended.is_set():
                    pieces.append(readback.closing())
                data = await asyncio.to_thread(encoding.join, pieces, compress)
                for slices in _sliced(encoding.unframe(data)):
                    await self._reply_paced(call, slices)
        call.reply()

    async def _reply_paced(self, call: Call, result: wire.Slices | wire.State) -> None:
        call.reply(result, more=True)
        assert isinstance(self.channel, SocketChannel)
        try:
            await asyncio.wait_for(self.channel.drained(), _STALL_TIMEOUT)
        except TimeoutError:
            self.channel.close("the consumer has stopped reading")

    async def _tell_all_started(self, session: Session) -> None:
        await waiting.any_of(session.all_started, session.ended, timeout=None)
        if session.all_started.is_set():
            self._tell(wire.ALL_STARTED, wire.Observed.Events(all_started=True))

    def _tell_state(self, instance: instances.Instance) -> None:
        if state := _OBSERVED_STATES.get(instance.state):
            change = wire.Observed.Events.InstanceState(
                producer_name=instance.producer.name, source_name=instance.source.name, state=state
            )
            self._tell(wire.INSTANCE_STATES, wire.Observed.Events(instance_states=[change]))

    def _tell(self, kind: int, events: wire.Observed.Events) -> None:
        if self._observer and kind in self._observed:
            self._observer.reply(wire.Observed(events=events), more=True)

    def _drop_session(self) -> None:
        if self._readback:
            self._service.free(self._readback.session)
            self._readback = None

    def _background(self, work: Coroutine[Any, Any, None]) -> None:
        if len(self._tasks) >= _MAX_OPEN_CALLS:
            work.close()
            raise ProtocolError(f"a consumer has more than {_MAX_OPEN_CALLS} calls open")
        task = waiting.spawn(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)


async def _see_out(readback: Readback, fd: int | None, enable: Call) -> None:
    """Answer EnableTracing once the session is over and its file, if it has one, is whole."""
    error = ""
    if fd is None:
        await readback.session.ended.wait()
    else:
        file = TraceFile(readback, fd)
        try:
            await file.follow()
        finally:
            os.close(fd)
        error = file.error
    enable.reply(wire.Ended(disabled=True, error=error or None))


def _sliced(packets: Iterable[bytes]) -> Iterator[wire.Slices]:
    reply, room = wire.Slices(), MAX_PAYLOAD
    for packet in packets:
        position = 0
        while position < len(packet):
            if room <= _SLICE_OVERHEAD:
                yield reply
                reply, room = wire.Slices(), MAX_PAYLOAD
            piece = packet[position : position + room - _SLICE_OVERHEAD]
            position += len(piece)
            room -= len(piece) + _SLICE_OVERHEAD
            reply.slices.add(data=piece, ends_packet=position == len(packet))
    if reply.slices:
        yield reply
