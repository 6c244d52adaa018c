"""Words what the figures of a request's hop rest on, for the terminal and for the page."""

from collections.abc import Iterator

from fleettrace.summary import Cause, Hop
from fleettrace_cli.units import duration


def sentences(hop: Hop) -> Iterator[str]:
    """Yield the sentences that say what a hop's figures rest on, and name what is behind them."""
    if hop.has_inferred_threads:
        threads = ", ".join(map(str, hop.threads))
        yield f"Measured on a thread that ran as its span began and ended, and slept ({threads})."
    elif hop.threads:
        yield f"Measured on the thread that its spans name ({', '.join(map(str, hop.threads))})."
    elif hop.causes.keys() - {Cause.UNKNOWN, Cause.BETWEEN, Cause.CALL}:
        whole = "pod" if hop.pod else "process"
        yield f"Its spans name no thread that can be matched, so this is the whole {whole}'s time."
    if Cause.UNKNOWN in hop.causes:
        yield f"For {duration(hop.causes[Cause.UNKNOWN])}, the trace has no schedule of it."
    for lead, shares in (
        ("It waited for a CPU behind", hop.waited_for),
        ("It waited for answers to", hop.called),
        ("Its hottest functions meanwhile were", hop.functions),
    ):
        if shares:
            yield f"{lead} {', '.join(f'{it.name} ({duration(it.seconds)})' for it in shares)}."
