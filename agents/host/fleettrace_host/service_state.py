"""What `perfetto --query` shows."""

from collections.abc import Iterator

from google.protobuf.message import DecodeError

from fleettrace import machine
from fleettrace.messages import DataSourceDescriptor, TracingServiceState
from fleettrace_host.service import Service
from fleettrace_host.session import State


def describe(service: Service, sessions_only: bool) -> Iterator[bytes]:
    """Serialized parts of one TracingServiceState, each of which fits a frame."""
    return (part.SerializeToString() for part in list(_parts(service, sessions_only)))


def _parts(service: Service, sessions_only: bool) -> Iterator[TracingServiceState]:
    sessions = service.sessions.values()
    yield TracingServiceState(
        tracing_service_version=machine.VERSION,
        supports_tracing_sessions=True,
        num_sessions=len(sessions),
        num_sessions_started=sum(it.state is State.RECORDING for it in sessions),
    )
    for session in sessions:
        described = TracingServiceState.TracingSession(
            id=session.id,
            consumer_uid=session.uid,
            state=session.state.value,
            is_started=session.state is State.RECORDING,
            unique_session_name=session.config.unique_session_name,
            buffer_size_kb=[it.size_kb for it in session.config.buffers],
            duration_ms=session.config.duration_ms,
            num_data_sources=len(session.instances),
            start_realtime_ns=session.started_realtime_ns,
        )
        yield TracingServiceState(tracing_sessions=[described])
    for producer in () if sessions_only else service.producers.values():
        state = TracingServiceState()
        state.producers.add(
            id=producer.id,
            name=producer.name,
            pid=producer.peer.pid,
            uid=producer.peer.uid,
            sdk_version=producer.hello.sdk_version,
            machine_id=producer.machine.id,
            machine_name=producer.machine.name,
        )
        yield state
        for source in producer.sources:
            try:
                descriptor = DataSourceDescriptor.FromString(source.SerializeToString())
            except DecodeError:
                descriptor = DataSourceDescriptor(name=source.name)
            state = TracingServiceState()
            state.data_sources.add(producer_id=producer.id, ds_descriptor=descriptor)
            yield state
