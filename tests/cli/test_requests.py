"""From OpenTelemetry's own SDK, through `fleettrace run --otlp`, to a request's explanation."""

import json
import subprocess
import sys

import pytest

from fleettrace.summary import Summary
from fleettrace_cli.viewer import deep_link
from tests.support import trace_processor
from tests.support.daemons import FLEETTRACE, as_root, free_port

pytestmark = pytest.mark.slow

APP = """
import os, sys, threading, time
from grpc import Compression
from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter as ByGrpc
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter as ByHttp
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace import SpanKind

def tracer(service, exporter):
    resource = Resource({"service.name": service, "process.pid": os.getpid()})
    provider = TracerProvider(resource=resource)
    provider.add_span_processor(BatchSpanProcessor(exporter))
    return provider.get_tracer("test")

web = tracer("web", ByGrpc(sys.argv[1], insecure=True, compression=Compression.Gzip))
pay = tracer("<b>pay", ByHttp(f"http://{sys.argv[1]}/v1/traces"))
thread = {"thread.id": threading.get_native_id()}
input()
for number in range(25):
    with web.start_as_current_span("GET /", kind=SpanKind.SERVER) as root:
        with pay.start_as_current_span("charge", kind=SpanKind.SERVER, attributes=thread):
            time.sleep(0.3 if number == 24 else 0.02 if number else 0)
    print(f"{root.get_span_context().trace_id:032x}")
"""


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """The trace, what `run` has printed, and the ids of its requests, of which the last is slow."""
    as_root()
    folder, address = tmp_path_factory.mktemp("requests"), f"127.0.0.1:{free_port()}"
    head = {"apiVersion": "fleettrace.dev/v1alpha1", "kind": "TraceSession"}
    session = head | {
        "metadata": {"name": "s"},
        "spec": {"presets": ["requests"], "duration": "60s"},
    }
    (folder / "session.json").write_text(json.dumps(session))
    pipes = {"stdout": subprocess.PIPE, "text": True, "cwd": folder}
    command = [FLEETTRACE, "run", "session.json", "-o", ".", "--otlp", address]
    with (
        subprocess.Popen(
            [sys.executable, "-c", APP, address], stdin=subprocess.PIPE, **pipes
        ) as app,
        subprocess.Popen(command, stderr=subprocess.PIPE, **pipes) as run,
    ):
        assert any(line.startswith("Recording") for line in run.stderr)
        ids = app.communicate("\n")[0].split()
        run.terminate()
        said, errors = run.communicate()
    assert "Degraded" not in errors
    return next(folder.rglob("trace.pftrace")), said, ids


def analyze(*arguments):
    command = [FLEETTRACE, "analyze", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.stderr if done.returncode else done.stdout


def test_every_span_arrives_and_run_names_the_slowest_request(recorded):
    trace, said, ids = recorded
    assert json.loads(trace.with_name("report.json").read_text())["spans"]["recorded"] == 50
    assert "The slowest requests, among 50 spans:\n  1. GET / of web took 3" in said
    assert f"To explain one: fleettrace analyze {trace} --request {ids[-1]}" in said


def test_a_request_is_explained_on_its_own_thread(recorded):
    trace, _, ids = recorded
    said = analyze(trace, "--request", f"00-{ids[-1].upper()}-00f067aa0ba902b7-01")
    assert "was asleep" in said
    assert "What could not be judged:" in said
    assert "Measured on the thread that its spans name" in said


def test_a_fast_request_needs_the_trace_and_an_unknown_one_is_named(recorded):
    trace, _, ids = recorded
    assert json.loads(analyze(trace, "--request", ids[0], "-o", "json"))["traceId"] == ids[0]
    assert "give the trace" in analyze(trace.with_name("summary.json"), "--request", ids[0])
    assert "none of this trace's 50 spans has the id ff" in analyze(trace, "--request", "f" * 32)
    assert "a trace id has 32 hexadecimal digits" in analyze(trace, "--request", "nonsense")
    assert "has no CPU samples" in analyze(trace, "-o", "pprof")


def test_the_page_has_the_waterfall_with_names_as_text(recorded):
    trace, _, ids = recorded
    page = analyze(trace.with_name("summary.json"), "-o", "html")
    assert f'id="request-{ids[-1]}"' in page
    assert ("&lt;b&gt;pay: charge" in page, "<b>pay" in page) == (True, False)


def test_the_link_zooms_to_the_request_and_pins_its_spans(recorded):
    file = recorded[0]
    summary = Summary.model_validate_json(file.with_name("summary.json").read_text())
    link = deep_link.of_request(summary, summary.requests[0])
    with trace_processor.opened(file) as trace:
        spans = trace.rows(json.loads(link["startupCommands"])[1]["args"][0])
    assert [it[2] for it in spans] == ["web: GET /", "<b>pay: charge"]
    assert int(link["visStart"]) < spans[0][0] < sum(spans[0][:2]) <= int(link["visEnd"])
