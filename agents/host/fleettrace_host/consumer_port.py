"""ConsumerPort: the methods by which a client works its one session."""

import asyncio
import contextlib
import os
from collections.abc import Coroutine, Iterator
from typing import Any

from fleettrace import configs, waiting
from fleettrace.configs import ConfigError
from fleettrace.ipc.channels import Channel
from fleettrace.ipc.framing import ProtocolError
from fleettrace.ipc.server import Call, Peer, Port, checked_name, method
from fleettrace.messages import TraceConfig, TracePacket, Trigger
from fleettrace.wire import consumer_pb2 as wire
from fleettrace.wire.frame_pb2 import Empty
from fleettrace_host import dispatch, encoding, observing, service_state, slicing
from fleettrace_host.outlets import Outlet, Outlets
from fleettrace_host.readback import Readback
from fleettrace_host.session import End

_READ_BATCH = 1 << 20
_MAX_OPEN_CALLS = 64
_STALL_TIMEOUT = 300.0
_TAKEN = "this connection has a session: call FreeBuffers first"


class ConsumerPort(Port):
    def __init__(self, outlets: Outlets, channel: Channel, peer: Peer) -> None:
        super().__init__(channel, peer)
        self._outlets = outlets
        self._outlet: Outlet | None = None
        self._observer = observing.Observer()
        self._tasks: set[asyncio.Task[None]] = set()
        self._reading = asyncio.Lock()

    def disconnected(self) -> None:
        self._free_session()
        for task in self._tasks:
            task.cancel()

    @method("EnableTracing", wire.Enable)
    def _enable(self, enable: wire.Enable, call: Call) -> None:
        try:
            if not enable.only_wait:
                config = TraceConfig.FromString(enable.trace_config)
                with _closing(self.channel.take_fd()) as fd:
                    if self._outlet:
                        raise ConfigError(_TAKEN)
                    self._hold(self._outlets.enable(config, self.peer.uid, fd))
        except ConfigError as error:
            call.reply(wire.Ended(disabled=True, error=str(error)))
            return
        self._background(self._tell_end(self._outlet, call))

    @method("StartTracing", Empty)
    def _start(self, _: Empty, call: Call) -> None:
        if self._outlet:
            self._outlet.session.start()
        call.reply()

    @method("ChangeTraceConfig", wire.Config)
    def _change(self, change: wire.Config, call: Call) -> None:
        session = self._outlet.session if self._outlet else None
        if session and dispatch.refilter(
            session.config, TraceConfig.FromString(change.trace_config)
        ):
            self._outlets.service.offer_all(session)
            call.reply()
        else:
            call.reject()

    @method("DisableTracing", Empty)
    def _disable(self, _: Empty, call: Call) -> None:
        if self._outlet:
            self._outlet.session.stop(End.STOPPED)
        call.reply()

    @method("FreeBuffers", Empty)
    def _free(self, _: Empty, call: Call) -> None:
        self._free_session()
        call.reply()

    @method("Flush", wire.Flush)
    def _flush(self, flush: wire.Flush, call: Call) -> None:
        async def answer(outlet: Outlet | None) -> None:
            if outlet and not await outlet.session.flush(flush.timeout_ms, flush.flags):
                call.reply()
            else:
                call.reject()

        self._background(answer(self._outlet))

    @method("ReadBuffers", Empty)
    def _read(self, _: Empty, call: Call) -> None:
        if self._outlet and not self._outlet.file:
            self._background(self._send_trace(self._outlet.readback, call))
        else:
            call.reply()

    @method("Detach", wire.Key)
    def _detach(self, key: wire.Key, call: Call) -> None:
        if self._outlet and self._outlets.detach(self._outlet, checked_name(key.key, "key")):
            self._hold(None)
            call.reply()
        else:
            call.reject()

    @method("Attach", wire.Key)
    def _attach(self, key: wire.Key, call: Call) -> None:
        if not self._outlet and (outlet := self._outlets.attach(self.peer.uid, key.key)):
            call.reply(wire.Config(trace_config=outlet.session.config.SerializeToString()))
            self._hold(outlet)
        else:
            call.reject()

    @method("CloneSession", wire.Clone)
    def _clone(self, clone: wire.Clone, call: Call) -> None:
        async def answer() -> None:
            with _closing(self.channel.take_fd()) as fd:
                try:
                    outlet = await self._outlets.clone(
                        clone.session_id,
                        clone.unique_session_name,
                        self.peer.uid,
                        fd,
                        _cause(clone),
                    )
                    if self._outlet:
                        self._outlets.free(outlet)
                        raise ConfigError(_TAKEN)
                except ConfigError as error:
                    call.reply(wire.Cloned(success=False, error=str(error)))
                    return
            self._hold(outlet)
            await outlet.finished.wait()
            msb, lsb = outlet.session.uuid
            call.reply(
                wire.Cloned(
                    success=not outlet.error,
                    error=outlet.error,
                    uuid_msb=msb,
                    uuid_lsb=lsb,
                    written_into_file=outlet.file is not None,
                )
            )

        self._background(answer())

    @method("GetTraceStats", Empty)
    def _stats(self, _: Empty, call: Call) -> None:
        if self._outlet:
            call.reply(wire.Stats(trace_stats=self._outlet.readback.stats().SerializeToString()))
        else:
            call.reject()

    @method("ObserveEvents", wire.Observe)
    def _observe(self, observe: wire.Observe, call: Call) -> None:
        self._observer.ask(set(observe.types), call)

    @method("QueryServiceState", wire.Query)
    def _query(self, query: wire.Query, call: Call) -> None:
        async def answer() -> None:
            service = self._outlets.service
            for part in service_state.describe(service, self.peer.uid, query.sessions_only):
                await self._reply_paced(call, wire.State(tracing_service_state=part))
            call.reply()

        self._background(answer())

    @method("QueryCapabilities", Empty)
    def _capabilities(self, _: Empty, call: Call) -> None:
        offered = wire.Capable.Capabilities(
            has_query_capabilities=True, observable_events=observing.TYPES, has_clone_session=True
        )
        call.reply(wire.Capable(capabilities=offered))

    async def _tell_end(self, outlet: Outlet | None, enable: Call) -> None:
        if outlet:
            await outlet.finished.wait()
        enable.reply(wire.Ended(disabled=True, error=(outlet and outlet.error) or None))

    async def _send_trace(self, readback: Readback, call: Call) -> None:
        compress = configs.is_compressed(readback.session.config)
        async with self._reading:
            last = False
            while not last:
                pieces = [readback.preface()]
                for run in readback.runs(_READ_BATCH):
                    run.deliver()
                    pieces.append(run.data)
                last = readback.drained
                if last and readback.session.ended.is_set():
                    pieces.append(readback.closing())
                data = await asyncio.to_thread(encoding.join, pieces, compress)
                for slices in slicing.sliced(encoding.unframe(data)):
                    await self._reply_paced(call, slices)
        call.reply()

    async def _reply_paced(self, call: Call, result: wire.Slices | wire.State) -> None:
        call.reply(result, more=True)
        try:
            await asyncio.wait_for(self.channel.drained(), _STALL_TIMEOUT)
        except TimeoutError:
            self.channel.close("the consumer has stopped reading")

    def _hold(self, outlet: Outlet | None) -> None:
        self._outlet = outlet
        self._observer.watch(outlet.session if outlet else None)

    def _free_session(self) -> None:
        if self._outlet:
            self._outlets.free(self._outlet)
            self._hold(None)

    def _background(self, work: Coroutine[Any, Any, None]) -> None:
        if len(self._tasks) >= _MAX_OPEN_CALLS:
            work.close()
            raise ProtocolError(f"a consumer has more than {_MAX_OPEN_CALLS} calls open")
        waiting.spawn(work, among=self._tasks)


@contextlib.contextmanager
def _closing(fd: int | None) -> Iterator[int | None]:
    try:
        yield fd
    finally:
        if fd is not None:
            os.close(fd)


def _cause(clone: wire.Clone) -> TracePacket | None:
    if not clone.trigger_name:
        return None
    trigger = Trigger(
        trigger_name=checked_name(clone.trigger_name, "trigger name"),
        producer_name=checked_name(clone.trigger_producer_name, "producer name"),
        trusted_producer_uid=clone.trigger_producer_uid,
        stop_delay_ms=clone.trigger_delay_ms,
    )
    return TracePacket(timestamp=clone.trigger_time, clone_snapshot_trigger=trigger)
