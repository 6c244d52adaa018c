"""Cuts out the part of a trace that --node, --pod, --start and --end ask for."""

import argparse
import contextlib
import math
import shlex
from pathlib import Path
from typing import NamedTuple

from fleettrace.api import scalars
from fleettrace.summary import Finding, Summary
from fleettrace_analysis.excerpt import label
from fleettrace_analysis.excerpt.label import Asked
from fleettrace_analysis.excerpt.label import Excerpt as Excerpt
from fleettrace_cli import flag_values
from fleettrace_cli.errors import CommandError

MOST_EVENTS = 10_000_000
"""Trace Processor needs about 2 GB for this many scheduling events, which a browser may refuse."""
LARGEST_FILE = 200 << 20
_MOST_OFFERS = 3
_LONGEST_OFFER = 30
"""So many seconds of a worst moment are offered, at most."""


class Source(NamedTuple):
    """The files that an excerpt is cut from: one, or those of some of a session's hosts."""

    files: list[Path]
    origin: int | None = None
    """Where the whole trace starts, if these files may not show that."""
    share: float = 1
    """How much of the whole trace they are."""
    id: str | None = None
    """The id of the whole trace, if it is a stored one."""


def is_wanted(args: argparse.Namespace) -> bool:
    return _asked(args) != Asked()


def is_cut_for(excerpt: Excerpt, args: argparse.Namespace) -> bool:
    return excerpt.asked == _asked(args)


def as_flags(args: argparse.Namespace) -> list[str]:
    """Return --node, --pod, --start and --end, as they were given."""
    flags = [f"--{name}={','.join(it)}" for name in ("node", "pod") if (it := getattr(args, name))]
    times = ((name, getattr(args, name)) for name in ("start", "end"))
    return flags + [f"--{name}={flag_values.show_time(it)}" for name, it in times if it is not None]


def within(excerpt: Excerpt, args: argparse.Namespace | None) -> argparse.Namespace:
    """Return the flags that choose the excerpt from its trace, where `args` chooses nothing."""
    asked = _asked(args)
    start, end = (
        max(it - excerpt.origin_ns, 0) / 1e9 if excerpt.limits_time else None
        for it in (excerpt.start_ns, excerpt.end_ns)
    )
    return argparse.Namespace(
        node=asked.nodes if asked.nodes or asked.pods else sorted(excerpt.nodes or ()),
        pod=asked.pods,
        start=start if asked.start is None else asked.start,
        end=end if asked.end is None else asked.end,
    )


def _asked(args: argparse.Namespace | None) -> Asked:
    if not args:
        return Asked()
    nodes, pods = sorted({*(args.node or ())}), sorted({*(args.pod or ())})
    return Asked(nodes=nodes, pods=pods, start=args.start, end=args.end)


def write(
    source: Source,
    path: Path,
    args: argparse.Namespace | None = None,
    summary: Summary | None = None,
) -> Excerpt:
    """Write an excerpt that carries `summary`, which is the whole trace's. Raises CommandError.

    Without `args`, the files are only joined. If they have a `finding` or a `request`, the file
    opens there. This needs the compiled analysis.
    """
    from fleettrace_analysis.excerpt import writer

    asked = _asked(args)
    earlier, its_summary = carried_by(source.files[0]) or (None, None)
    try:
        times = asked.start, asked.end
        excerpt = writer.write(
            source.files, path, asked.nodes, asked.pods, times, source.origin, earlier
        )
        excerpt.asked, excerpt.share = asked, excerpt.share * source.share
        excerpt.source = earlier.source if earlier else source.id
        purpose = getattr(args, "finding", None), getattr(args, "request", None)
        if earlier and not any(purpose):
            purpose = earlier.finding, earlier.request
        excerpt.finding, excerpt.request = purpose
        label.put_in_front(path, label.Label(excerpt=excerpt, summary=summary or its_summary))
    except writer.TraceError as error:
        raise CommandError(str(error)) from None
    except OSError as error:
        raise CommandError(f"cannot write the excerpt: {error.strerror or error}") from None
    return excerpt


def carried_by(path: Path) -> tuple[Excerpt, Summary | None] | None:
    """If a file is an excerpt, return what it has and the whole trace's summary.

    A file whose label cannot be read counts as any other trace. This needs no compiled code.
    """
    with contextlib.suppress(OSError, ValueError):
        if path.is_file() and (found := label.read(path)):
            return found.excerpt, found.summary
    return None


def advice_if_too_large(
    size: int, summary: Summary | None, share: float, excerpt: Excerpt | None = None
) -> str | None:
    """If the UI may fail to load a trace, return the words that say how to open a part of it.

    `share` is how much of the summary's trace it is. An `excerpt` gets only flags that lie in it.
    """
    events = summary.scheduling_events * share if summary else 0
    if size <= LARGEST_FILE and events <= MOST_EVENTS:
        return None
    amount = scalars.show_size(size)
    if events > MOST_EVENTS:
        amount = f"about {events / 1e6:,.0f} million scheduling events"
    lines = [f"This trace, with {amount}, is probably too large for the Perfetto UI."]
    offers = _offers(summary, excerpt) if summary else []
    if offers:
        lines += ["To open only the part of a finding, run this command with these flags:", *offers]
    else:
        lines.append("To open only a part, choose it with --node or --pod, and --start and --end.")
    return "\n".join(lines)


def _offers(summary: Summary, excerpt: Excerpt | None) -> list[str]:
    """Return two lines for each of the first findings that are on different nodes."""
    lines: dict[str, str] = {}
    for number, finding in enumerate(summary.findings, 1):
        if excerpt and not has_worst(excerpt, finding):
            continue
        if finding.node and finding.node not in lines and len(lines) < _MOST_OFFERS:
            nodes = [it for it in nodes_of(summary, finding) if not excerpt or excerpt.has_node(it)]
            flags = [f"--finding={number}", f"--node={','.join(nodes)}"]
            if worst := finding.worst:
                length = min((worst.end_ns - worst.start_ns) / 1e9, _LONGEST_OFFER)
                start = max(int(worst.offset_seconds) - 2, 0)
                end = max(start + 6, math.ceil(worst.offset_seconds + length) + 1)
                flags += [f"--start={start}s", f"--end={end}s"]
            lines[finding.node] = f"  {shlex.join(flags)}\n      {finding.message}"
    return list(lines.values())


def has_worst(excerpt: Excerpt, finding: Finding) -> bool:
    """Whether it has a finding's node, and its worst moment or else any time of its trouble."""
    when = finding.worst or finding.during
    has_time = not when or excerpt.has_time(when.start_ns, when.end_ns)
    return excerpt.has_node(finding.node) and has_time


def nodes_of(summary: Summary, finding: Finding) -> list[str]:
    """Return a finding's node, and the other recorded nodes that its path crosses."""
    recorded = {it.name for it in summary.nodes}
    crossed = (it.node for it in finding.path or () if it.node in recorded)
    return list(dict.fromkeys([finding.node, *crossed]))
