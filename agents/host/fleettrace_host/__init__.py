"""The host: fleettrace's version of Perfetto's `traced`, which collects packets into a trace.

Each part imports only the parts below it:

    traced.py      `fleettrace traced`, the service on its own.
    recorder/      `fleettrace host`, which records one TraceSession and uploads it.
    history/       Fetches the histories that nodes keep.
    ports/         The IPC services that producers, relays and consumers call.
    spans/         Writes the OpenTelemetry spans that the OTLP receiver sends.
    output/        Reads a session's buffers, and writes the trace file.
    service/       Sessions, producers and data source instances.
    buffer/        Turns chunks into packets, and keeps those until they are read.
    machines/      Each machine's identity, clock offset and statistics.
    metatrace.py   Traces the host's own work.

A chunk passes through ports/producer_port.py, buffer/intake.py, buffer/sequence.py and
buffer/_packets.py. Its packets wait in buffer/buffer.py, and leave through output/trace_reader.py
and output/trace_file.py.
"""
