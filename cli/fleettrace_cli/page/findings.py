"""The sections that list the findings, and say what was checked and what could not be judged."""

import shlex
from collections.abc import Sequence

import htpy as h

from fleettrace.summary import Finding, Limitation, PathStep, Summary
from fleettrace_cli import units
from fleettrace_cli.page import heat_map, kinds, plots
from fleettrace_cli.page.elements import folded, table

_SHOWN = 5
_NAMED_NODES = 5
_SERVICES = 20
_LONGEST = heat_map.Measure(
    "The longest call that began at each moment",
    lambda it: f"up to {units.duration(it)}",
    (0.01, 0.05, 0.25, 1),
    ("under 10 ms", "10 to 50 ms", "50 to 250 ms", "250 ms to 1 s", "1 s or more"),
    "service",
    "no call",
    max,
)


def listing(summary: Summary, open_command: Sequence[str]) -> h.Element:
    numbered = enumerate(summary.findings, 1)
    cards = [_card(summary, number, it, open_command) for number, it in numbered]
    more = cards[_SHOWN:]
    return h.section("#findings")[
        summary.partial
        and h.p(".warning")["This trace is partial. The page covers only the part that it has."],
        cards[:_SHOWN] or _nothing_found(summary),
        folded(units.count(len(more), "more finding"), more) if more else None,
        bool(summary.caveats)
        and h.p(".note")[h.a(href="#coverage")["Some things could not be judged."]],
    ]


def coverage(summary: Summary) -> h.Element:
    unchecked = summary.not_checked
    return h.section("#coverage")[
        h.h2["What was checked"],
        h.p[h.b["Checked: "], _names(summary.checked) or "nothing", "."],
        h.p[h.b["Not checked, for lack of data: "], _names(unchecked), "."] if unchecked else None,
        bool(summary.limitations)
        and [h.h3["What could not be judged"], h.ul[map(_limitation, summary.limitations)]],
    ]


def _nothing_found(summary: Summary) -> h.Element:
    if not summary.checked:
        return h.article(".unknown")[
            h.h2["Nothing could be checked"], h.p["This trace has none of the data for a finding."]
        ]
    return h.article(".healthy")[h.h2["Nothing found"], h.p[f"Checked: {_names(summary.checked)}."]]


def _card(
    summary: Summary, number: int, finding: Finding, open_command: Sequence[str]
) -> h.Element:
    facts = [kinds.title(finding.kind), f"on {finding.node}"]
    if finding.seconds:
        facts.append(f"cost {units.duration(finding.seconds)}")
    if finding.own:
        facts.append("one of the session's own pods")
    moment = None
    if worst := finding.worst:
        length = units.duration((worst.end_ns - worst.start_ns) / 1e9)
        where = "" if worst.cpu is None else f", on CPU {worst.cpu}"
        moment = f"It was worst {worst.offset_seconds:.2f} s into the trace, for {length}{where}. "
    first, stop, rest = finding.message.partition(". ")
    noun = "replica" if finding.namespace else "instance"
    replicas = [(it.pod, it.node, units.duration(it.seconds)) for it in finding.replicas]
    # `open` numbers the findings of the whole trace, and not those of a part.
    is_part = any(it.reason == "Excerpt" for it in summary.limitations)
    which = [] if is_part else ["--finding", str(number)]
    return h.article(id=f"finding-{number}")[
        h.p(".note")[h.b[f"{number}. {facts[0]}"], [f" · {it}" for it in facts[1:]]],
        h.h2[first + stop],
        h.p[rest] if rest else None,
        h.p[h.b["What to do: "], finding.advice],
        plots.draw(summary, finding.plots or []),
        _path(finding.path or []),
        bool(replicas)
        and folded(
            f"The same trouble in {units.count(len(replicas), f'other {noun}')}",
            table((noun.capitalize(), "Node", "Cost"), replicas, numeric={2}),
        ),
        h.p(".note")[moment, "To see it: ", h.code[shlex.join([*open_command, *which])]],
    ]


def _path(steps: Sequence[PathStep]) -> h.Node:
    if len(steps) < 2:
        return None
    return [
        h.h3["The slowest call's path"],
        h.ol(".path")[
            [
                h.li[
                    h.b[it.name],
                    h.span[kinds.title(it.cause), f", {units.duration(it.seconds)}"],
                    h.span(".note")[it.thread and f"thread {it.thread} ", f"on {it.node}"],
                ]
                for it in steps
            ]
        ],
    ]


def calls(summary: Summary) -> h.Element | None:
    """It shows the namespaces of the session's own services and of the paths, or else all."""
    near = {it.namespace for it in summary.calls if it.own}
    near |= {step.namespace for it in summary.findings if near for step in it.path or ()}
    services = [it for it in summary.calls if not near or it.namespace in near][:_SERVICES]
    if not services:
        return None
    rows = [
        (
            it.name,
            str(it.port),
            f"{it.count:,}",
            *map(units.duration, (it.p50_seconds, it.p99_seconds, it.worst_seconds)),
            *(_names(list(found)[:1]) for found in (it.typical, it.slowest)),
        )
        for it in services
    ]
    head = ("Workload", "Port", "Calls", "p50", "p99", "Worst", "Usually", "When slow")
    named = ((f"{it.name}:{it.port}", it.longest) for it in services)
    return h.section("#calls")[
        h.h2["Calls"], table(head, rows, range(1, 6)), heat_map.draw(summary, _LONGEST, named)
    ]


def _limitation(limitation: Limitation) -> h.Element:
    names = ", ".join(limitation.nodes)
    if len(limitation.nodes) > _NAMED_NODES:
        return h.li[limitation.message, folded(f"On {len(limitation.nodes):,} nodes", names)]
    return h.li[limitation.message, bool(names) and h.span(".note")[f" On {names}."]]


def _names(names: Sequence[str]) -> str:
    return ", ".join(map(kinds.title, names))
