"""Says in a sentence where most of a request's time went, and in another what to do about it."""

from fleettrace.summary import Cause, Hop, Request
from fleettrace_analysis.findings.wording import duration, percent

_WHAT = {
    Cause.RUNNING: "{service} was running on a CPU",
    Cause.THROTTLED: "{service} was throttled by its CPU limit",
    Cause.WAITING: "{service} waited for a CPU",
    Cause.DISK: "{service} was blocked in the kernel, as by a disk",
    Cause.BETWEEN: "the call to {service} or its answer was on its way, or queued",
    Cause.CALL: "{service} waited for the answer to a call",
    Cause.SLEEPING: "{service} was asleep",
    Cause.UNKNOWN: "{service} did something that the trace has no schedule for",
}
_ADVICE = {
    Cause.RUNNING: "Record with the `profile` preset too, to see which functions it ran.",
    Cause.THROTTLED: "Raise its CPU limit, or remove it.",
    Cause.WAITING: "Raise its CPU request, or move it or what it waited for to another node.",
    Cause.DISK: "Record with the `disk` preset too, to see who else used the disk.",
    Cause.BETWEEN: "Look for retransmits with the `network` preset, and for a proxy or a full pool "
    "of workers in front of the service.",
    Cause.CALL: "Look at what it called, which has no span in this trace. If that is a traced "
    "service, select its pods too.",
    Cause.SLEEPING: "It waited for a lock, a timer or a call that has no span. Add a span there.",
    Cause.UNKNOWN: "Record its node with the `requests` preset, for the whole of the request.",
}


def message(request: Request) -> str:
    hop, cause = request.hops[request.slowest_hop], Cause(request.cause)
    took = f"{'failed after' if request.failed else 'took'} {duration(request.seconds)}"
    typical = f" (typically {duration(it)})" if (it := request.typical_seconds) else ""
    lost = hop.causes.get(cause, 0)
    what = _WHAT[cause].format(service=f"{hop.service} ({hop.place})")
    return (
        f"{request.name} of {request.service} {took}{typical}. For {duration(lost)} of that "
        f"({percent(lost, request.seconds)}), {what}{_detail(hop, cause)}."
    )


def unrecorded(request: Request, before: float) -> list[str]:
    """`before` is how long it had lasted when the recording began."""
    if before <= 0.01 * request.seconds:
        return []
    return [f"Its first {duration(before)} passed before the recording began."]


def advice(request: Request, before: float) -> str:
    if before > request.seconds / 2:
        return (
            "Most of it passed before the recording began, so its cause may not be in this trace. "
            "Record for longer, or leave a flight recorder on."
        )
    hop, cause = request.hops[request.slowest_hop], Cause(request.cause)
    if hop.calls > 2 and cause in (Cause.RUNNING, Cause.BETWEEN, Cause.SLEEPING, Cause.CALL):
        return f"It was called {hop.calls} times in a row. Make fewer calls, or make them at once."
    if cause is Cause.RUNNING and hop.functions:
        return f"Look at {hop.functions[0].name} in its flame graph."
    return _ADVICE[cause]


def _detail(hop: Hop, cause: Cause) -> str:
    lead, shares = {
        Cause.RUNNING: (", mostly in", hop.functions),
        Cause.WAITING: (", mostly behind", hop.waited_for),
        Cause.CALL: (", mostly to", hop.called),
    }.get(cause, ("", []))
    return f"{lead} {shares[0].name}" if shares else ""
